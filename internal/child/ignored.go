package child

import (
	"os"
	"os/signal"
	"slices"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A signal that was ignored when ppstrip started, as under nohup, is ignored in the app too. Go gives
// a new process the default for every signal that it handles, so ppstrip ignores them while it forks.

// neverIgnored are left out of that. Ignoring SIGCHLD could lose the app's exit code, and Go's
// scheduler needs SIGURG. Go itself refuses for SIGPROF, and for the signals of faults.
var neverIgnored = []syscall.Signal{unix.SIGCHLD, unix.SIGURG}

// replacedHandlers points to the table in which Go's runtime keeps what each signal's handler was, before
// it put in its own. No API gives that, so a build has it only with the flags of scripts/build: see
// ignored_linkname.go. Otherwise just SIGHUP, SIGINT and the job-control signals are seen to be ignored.
var replacedHandlers *[lastSignal + 1]uintptr

const ignoreHandler = 1 // SIG_IGN

// findIgnored must run before anything catches or ignores a signal.
func findIgnored() (ignored []syscall.Signal) {
	for s := syscall.Signal(1); s <= lastSignal; s++ {
		was := handler(s) == ignoreHandler || replacedHandlers != nil && replacedHandlers[s] == ignoreHandler
		if was && !slices.Contains(neverIgnored, s) {
			ignored = append(ignored, s)
		}
	}
	return ignored
}

// handler returns a signal's present handler, or 0 for the default.
func handler(s syscall.Signal) uintptr {
	var action struct{ handler, flags, restorer, mask uint64 } // see sigaction(2)
	_, _, _ = unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(s), 0, uintptr(unsafe.Pointer(&action)), unsafe.Sizeof(action.mask), 0, 0)
	return uintptr(action.handler)
}

// ignoreAsAtStart is for the time of a fork. Afterwards, the signals that are not passed on stay ignored.
func ignoreAsAtStart() (catchAgain func()) {
	var passed []os.Signal
	for _, s := range ignoredAtStart {
		signal.Ignore(s)
		if !slices.Contains(notPassed, s) {
			passed = append(passed, s)
		}
	}
	return func() {
		for _, s := range passed {
			signal.Notify(notified, s)
		}
	}
}
