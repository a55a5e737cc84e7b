package settings

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"ppstrip/internal/reload"
)

const maxEnvFileMiB = 1

// readEnvFile adds the settings of ENV_FILE to those of the real environment, which win.
func (l *loader) readEnvFile() {
	v := l.lookUp(setting{name: "ENV_FILE"}, prefix)
	if !v.on() {
		return
	}
	text, err := readText(v.text)
	if err != nil {
		l.mistake(v, "%v; give the path of a file with PPSTRIP_NAME=value lines", err)
		return
	}
	lines := parseEnvFile(text)
	if lines == nil {
		l.warn(v, "no line of this file sets a PPSTRIP_ variable; check that it is the right file, and not empty")
	}
	for _, line := range lines {
		place := fmt.Sprintf("%s:%d", v.text, line.number)
		switch earlier := l.environ[line.name]; {
		case line.err == errNotFirst:
			l.warnings = append(l.warnings, place+": "+line.err.Error())
		case line.err != nil:
			l.mistakes = append(l.mistakes, fmt.Sprintf("%s: %s: %v", place, printableName(line.name), line.err))
		case earlier.place != "" || tidy(earlier.text) == "":
			if earlier.place != "" && earlier.text != line.value {
				l.warnings = append(l.warnings, fmt.Sprintf("%s: %s replaces the value from %s; remove one of the two lines",
					place, printableName(line.name), earlier.place))
			}
			// The copies let go of the rest of the file.
			l.environ[strings.Clone(line.name)] = variable{strings.Clone(line.value), place}
		}
	}
}

func readText(path string) (string, error) {
	f, err := reload.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	data, err := reload.ReadAll(f, maxEnvFileMiB)
	text := reload.Text(data)
	// PowerShell's >> appends UTF-16 to any file. Without its NULs, that shows our names too.
	if strings.Count(strings.ReplaceAll(string(data), "\x00", ""), prefix) > strings.Count(text, prefix) {
		return "", errors.New("the file mixes UTF-8 and UTF-16, so save all of it as UTF-8")
	}
	return text, err
}

// An envLine is a line of an env file that starts with one of our names.
type envLine struct {
	number      int
	name, value string
	err         error // never quotes the line
}

var errNotFirst = errors.New("this line is ignored, as it does not start with a setting's name; " +
	"write each setting on a line of its own, as NAME=value")

// parseEnvFile returns our lines. The others are in any syntax, so their quotes mean nothing here:
// on a platform that writes values as they are, two stray ones would hide the settings between them.
func parseEnvFile(text string) (lines []envLine) {
	for at, number := 0, 1; at < len(text); {
		rest := text[at:]
		name, after, assigns := cutName(rest)
		switch {
		case assigns && isOurs(name):
			line := envLine{number: number, name: name}
			line.value, rest, line.err = cutValue(name, after)
			lines = append(lines, line)
		case strings.HasPrefix(name, prefix):
			lines = append(lines, envLine{number: number, name: name, err: errors.New("write the line as NAME=value")})
		case setsOursLater(rest):
			lines = append(lines, envLine{number: number, err: errNotFirst})
		}
		_, rest, _ = strings.Cut(rest, "\n")
		next := len(text) - len(rest)
		at, number = next, number+strings.Count(text[at:next], "\n")
	}
	return lines
}

// setsOursLater finds a setting that stands behind other words in text's first line, as in a
// Dockerfile's ENV, or in export A=1 PPSTRIP_B=2.
func setsOursLater(text string) bool {
	line, _, _ := strings.Cut(text, "\n")
	return slices.ContainsFunc(strings.Fields(dropComments(" "+line)), setsOurs)
}

// setsOurs reports whether a word has the form PPSTRIP_NAME=value.
func setsOurs(word string) bool {
	return strings.HasPrefix(strings.TrimLeft(word, `"'`), prefix) && strings.Contains(word, "=")
}

// blanks include the no-break space of a web page, and the byte-order mark of a file that was appended.
const blanks = " \t\u00a0\u200b\ufeff"

// cutName returns the name that starts a line, and what follows its =, if it has one.
func cutName(text string) (name, after string, assigns bool) {
	text = strings.TrimLeft(text, blanks)
	for _, keyword := range []string{"export", "declare -x", "set"} {
		rest, ok := strings.CutPrefix(text, keyword)
		if trimmed := strings.TrimLeft(rest, blanks); ok && trimmed != rest {
			text = trimmed
		}
	}
	name = leadingName(text)
	after, assigns = strings.CutPrefix(strings.TrimLeft(text[len(name):], blanks), "=")
	return name, after, assigns && name != ""
}

func leadingName(text string) string {
	const nameChars = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_-."
	return text[:len(text)-len(strings.TrimLeft(text, nameChars))]
}
