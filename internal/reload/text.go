package reload

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// Text returns a file's text with LF line ends, from UTF-8 or UTF-16. A lone CR ends a line only in a file
// that has no LF: otherwise one program's value could hold a line for another.
func Text(data []byte) string {
	text, _ := io.ReadAll(UTF8(bytes.NewReader(data))) // reading from memory cannot fail
	if !bytes.Contains(text, []byte("\n")) {
		return strings.ReplaceAll(string(text), "\r", "\n")
	}
	return strings.ReplaceAll(string(text), "\r\n", "\n")
}

// UTF8 reads a file in UTF-8 or UTF-16 as UTF-8, without its byte-order mark. Where there is
// no mark, UTF-16 shows by the NUL in its first character, which in our files is ASCII.
func UTF8(file io.Reader) io.Reader {
	text := bufio.NewReaderSize(file, 16) // only to peek: every setting comes through here, and larger reads go past it
	switch start, _ := text.Peek(2); {
	case len(start) < 2:
	case string(start) == "\xff\xfe" || start[0] != 0 && start[1] == 0:
		text = bufio.NewReader(&utf16Reader{in: bufio.NewReader(text), order: binary.LittleEndian})
	case string(start) == "\xfe\xff" || start[0] == 0 && start[1] != 0:
		text = bufio.NewReader(&utf16Reader{in: bufio.NewReader(text), order: binary.BigEndian})
	}
	const mark = "\ufeff"
	if start, _ := text.Peek(len(mark)); string(start) == mark {
		_, _ = text.Discard(len(mark)) // they are in the buffer
	}
	return text
}

// A utf16Reader turns UTF-16 into UTF-8.
type utf16Reader struct {
	in      *bufio.Reader
	order   binary.ByteOrder
	decoded bytes.Buffer
}

func (u *utf16Reader) Read(p []byte) (int, error) {
	for u.decoded.Len() < len(p) {
		units, err := u.in.Peek(4)
		if len(units) < 2 {
			if u.decoded.Len() == 0 {
				return 0, err
			}
			break
		}
		r, size := rune(u.order.Uint16(units)), 2
		if utf16.IsSurrogate(r) && len(units) == 4 {
			if pair := utf16.DecodeRune(r, rune(u.order.Uint16(units[2:]))); pair != utf8.RuneError {
				r, size = pair, 4
			}
		}
		u.decoded.WriteRune(r)
		_, _ = u.in.Discard(size) // they are in the buffer
	}
	return u.decoded.Read(p)
}
