package child

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// replacedHandlers points to the table in which Go's runtime keeps what each signal's handler was, before
// it put in its own. No API gives that, so a build has it only with the flags of scripts/build: see
// ignored_linkname.go. Otherwise just SIGHUP, SIGINT and the job-control signals are seen to be ignored.
var replacedHandlers *[lastSignal + 1]uintptr

// An action is the kernel's struct sigaction.
type action struct{ handler, flags, restorer, mask uint64 }

const ignoreHandler = 1 // SIG_IGN

// findIgnored returns the signals that were ignored when ppstrip started, as under nohup or systemd.
// It must run before anything catches or ignores a signal.
func findIgnored() (ignored signalSet) {
	for s := syscall.Signal(1); s <= lastSignal; s++ {
		if sigaction(s, nil).handler == ignoreHandler || replacedHandlers != nil && replacedHandlers[s] == ignoreHandler {
			ignored |= 1 << (s - 1)
		}
	}
	return ignored
}

// ignore goes around Go's runtime, which would keep some signals for itself. Only an exec should follow.
func ignore(set signalSet) {
	for s := syscall.Signal(1); s <= lastSignal; s++ {
		if set.has(s) {
			sigaction(s, &action{handler: ignoreHandler})
		}
	}
}

// sigaction returns a signal's action, and replaces it unless next is nil.
func sigaction(s syscall.Signal, next *action) (old action) {
	_, _, _ = unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(s),
		uintptr(unsafe.Pointer(next)), uintptr(unsafe.Pointer(&old)), unsafe.Sizeof(old.mask), 0, 0)
	return old
}
