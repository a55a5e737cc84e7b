package settings

import (
	"errors"
	"strings"

	"ppstrip/internal/cert"
	"ppstrip/internal/reload"
)

// cutValue reads one of our values in an env file. rest starts within the value's last line.
func cutValue(text string) (value, rest string, err error) {
	quoted := false
	if start := strings.TrimLeft(text, blanks); startsQuoted(start) {
		value, rest, quoted = cutQuoted(start)
	}
	if quoted && takesInAVariable(value) {
		return "", text, errors.New("the quotes take in a line that seems to set another variable; " +
			"add the closing quote, or if that line is part of a list, end the one above it with a comma")
	}
	if !quoted {
		line, below, _ := strings.Cut(text, "\n")
		value, rest = strings.Trim(dropComments(line), blanks), text
		if strings.HasSuffix(value, ",") && continuesAList(below) {
			return "", rest, errors.New("the list seems to go on in the next line; put all of it in quotes")
		}
		// The items of a list may each have their own quotes.
		if startsQuoted(value) && !strings.Contains(strings.ReplaceAll(value[1:], " ", ""), value[:1]+",") {
			return "", rest, errors.New("the closing quote is missing, or more than a comment follows it")
		}
	}
	if encoded, ok := strings.CutPrefix(value, "base64:"); ok {
		data, err := cert.DecodeBase64(encoded)
		if err != nil {
			return "", rest, errors.New("what follows base64: is not base64; encode the value again")
		}
		value = reload.Text(data)
	}
	return value, rest, nil
}

// takesInAVariable finds a missing quote that a stray one below has closed. Other programs' secrets would
// then be printed, or reach the app as headers. Neither happens to PEM, whose notes may look like variables.
func takesInAVariable(value string) bool {
	if strings.Contains(value, "-----BEGIN") {
		return false
	}
	lines := strings.Split(value, "\n")
	for i, line := range lines[1:] {
		name, after, assigns := cutName(line)
		listGoesOn := strings.HasSuffix(strings.TrimRight(lines[i], blanks), ",")
		base64Padding := strings.Trim(after, blanks+"=") == ""
		headerName := strings.Contains(name, "-") || !strings.Contains(name, "_") && mixesCase(name)
		if assigns && !isOurs(name) && !listGoesOn && !base64Padding && !headerName {
			return true
		}
	}
	return false
}

func mixesCase(name string) bool {
	return name != strings.ToUpper(name) && name != strings.ToLower(name)
}

// continuesAList reports whether text's first line is neither empty, a comment nor an assignment.
func continuesAList(text string) bool {
	line, _, _ := strings.Cut(text, "\n")
	_, _, assigns := cutName(line)
	return !assigns && strings.Trim(dropComments(" "+line), blanks) != ""
}

func startsQuoted(text string) bool { return text != "" && (text[0] == '"' || text[0] == '\'') }

// cutQuoted reads a value that starts with a quote, and may span lines. It fails unless the closing
// quote ends a line or comes before a comment, so that a missing one seldom takes in the lines below.
func cutQuoted(text string) (value, rest string, ok bool) {
	quote, end := text[0], 1
	for ; end < len(text) && text[end] != quote; end++ {
		if quote == '"' && text[end] == '\\' {
			end++
		}
	}
	if end >= len(text) {
		return "", "", false
	}
	value, rest = text[1:end], strings.TrimLeft(text[end+1:], blanks)
	if lineEnd := strings.LastIndexByte(value, '\n'); lineEnd >= 0 {
		// A quote straight after NAME= opens the next value. The padding of base64 looks alike, but has no _.
		name, after, assigns := cutName(value[lineEnd+1:])
		if assigns && strings.Trim(after, blanks) == "" && strings.Contains(name, "_") {
			return "", "", false
		}
	}
	if quote == '"' {
		value = strings.ReplaceAll(value, `\"`, `"`)
	}
	return value, rest, rest == "" || rest[0] == '\n' || rest[0] == '#'
}
