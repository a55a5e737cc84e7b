package settings

import (
	"maps"
	"slices"
	"strings"
)

// checkNames looks at the variables that are not settings. Only a near miss is a mistake:
// Kubernetes makes names such as PPSTRIP_SERVICE_HOST.
func (l *loader) checkNames() {
	for _, name := range slices.Sorted(maps.Keys(l.environ)) {
		if _, ok := l.known[name]; ok {
			continue
		}
		nearest, least := "", 3
		for _, known := range slices.Sorted(maps.Keys(l.known)) {
			if len(name) > len(known)+2 {
				continue
			}
			if d := edits(strings.ToUpper(name), known); d < least {
				nearest, least = known, d
			}
		}
		given := l.environ[name]
		v := value{setting: l.known[nearest], variable: printableName(name), text: tidy(given.text), place: given.place}
		ignored := v.label() + " is not a setting, and is ignored; "
		switch {
		case nearest == "":
			l.warnings = append(l.warnings, ignored+"see `ppstrip --help`, and name each route in PPSTRIP_ROUTES")
		case v.added: // the name was allowed before there was this setting, and an upgrade must not stop ppstrip
			l.warnings = append(l.warnings, ignored+"did you mean "+nearest+"?")
		default:
			l.mistake(v, "there is no such setting; did you mean %s?", nearest)
		}
	}
}

// printableName leaves out what may be a value, which becomes part of the name if the = was forgotten.
func printableName(name string) string {
	start := leadingName(name)
	if isKey(start) {
		start = prefix
	}
	if start != name {
		start += hidden
	}
	return start
}

// edits counts the insertions, deletions, changes and swaps of neighbours from a to b.
func edits(a, b string) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			if i == 0 || j == 0 {
				d[i][j] = i + j
				continue
			}
			d[i][j] = 1 + min(d[i-1][j], d[i][j-1], d[i-1][j-1])
			if a[i-1] == b[j-1] {
				d[i][j] = d[i-1][j-1]
			} else if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				d[i][j] = min(d[i][j], d[i-2][j-2]+1)
			}
		}
	}
	return d[len(a)][len(b)]
}
