//go:build linkname

package child

import _ "unsafe" // for go:linkname

// runtimeHandlers is private to Go's runtime, so it links only with -checklinkname=0. If a Go
// release renames it, this becomes an empty table of our own, and a test fails.
//
//go:linkname runtimeHandlers runtime.fwdSig
var runtimeHandlers [lastSignal + 1]uintptr

func init() { replacedHandlers = &runtimeHandlers }
