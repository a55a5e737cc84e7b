package child

import (
	"os"
	"runtime"
	"strconv"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A signal that was ignored when ppstrip started is ignored in the app too. Go gives a new process the
// default for every signal that it handles, and ppstrip cannot ignore them while it forks: it could lose
// a stop signal or the app's exit code. So it runs itself as a launcher, which ignores them and becomes the app.

// LauncherCommand is the launcher's first argument. It is not for users.
const LauncherCommand = "internal-launcher"

// forkExec is syscall.ForkExec, through the launcher if one is needed and can be run.
func forkExec(path string, argv []string, attr *syscall.ProcAttr) (pid int, err error) {
	var failure [2]int // a pipe for the launcher's errno; a good exec closes it
	if ignoredAtStart == 0 || unix.Pipe(failure[:]) != nil {
		return syscall.ForkExec(path, argv, attr)
	}
	unix.CloseOnExec(failure[0])
	failed := os.NewFile(uintptr(failure[0]), "launcher")
	defer failed.Close()

	args := append([]string{os.Args[0], LauncherCommand,
		strconv.Itoa(failure[1]), strconv.FormatUint(uint64(ignoredAtStart), 16), path}, argv...)
	if pid, err = syscall.ForkExec("/proc/self/exe", args, attr); err != nil {
		pid, err = syscall.ForkExec(startedAs(), args, attr)
	}
	unix.Close(failure[1])
	if err != nil {
		return syscall.ForkExec(path, argv, attr)
	}
	var errno [1]byte
	if n, _ := failed.Read(errno[:]); n == 1 {
		_, _ = unix.Wait4(pid, nil, 0, nil)
		return 0, syscall.Errno(errno[0])
	}
	return pid, nil
}

// startedAs returns the path that ppstrip was run by. It needs no /proc, and unlike os.Args[0] it is always a path.
func startedAs() string {
	const atExecFn = 31 // see getauxval(3)
	entries, _ := unix.Auxv()
	for _, entry := range entries {
		if entry[0] == atExecFn {
			return unix.BytePtrToString(*(**byte)(unsafe.Pointer(&entry[1])))
		}
	}
	return ""
}

// RunLauncher takes the arguments that forkExec put after [LauncherCommand]. It returns only if it fails.
func RunLauncher(args []string) (code int) {
	if len(args) < 4 {
		return 2
	}
	failure, badPipe := strconv.Atoi(args[0])
	ignored, badSet := strconv.ParseUint(args[1], 16, 64)
	if badPipe != nil || badSet != nil {
		return 2
	}
	unix.CloseOnExec(failure)
	// The parent-death signal belongs to a thread, and only the one that calls exec survives it.
	runtime.LockOSThread()
	_ = unix.Prctl(unix.PR_SET_PDEATHSIG, uintptr(unix.SIGKILL), 0, 0, 0)
	ignore(signalSet(ignored))
	errno, _ := syscall.Exec(args[2], args[3:], os.Environ()).(syscall.Errno)
	_, _ = unix.Write(failure, []byte{byte(errno)})
	return notExecutable
}
