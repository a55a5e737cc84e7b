package child

import (
	"errors"
	"io"
	"os"
	"runtime"
	"strconv"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A signal that was ignored when ppstrip started is ignored in the app too. Go gives a new process the
// default for every signal that it handles, and ppstrip cannot ignore them while it forks: it could lose
// a stop signal or the app's exit code. So it runs itself as a launcher, which ignores them and becomes the app.

// LauncherCommand is the launcher's first argument. It is not for users.
const LauncherCommand = "internal-launcher"

// errNoLauncher means that the launcher could not get as far as trying the app, as in a tight sandbox.
var errNoLauncher = errors.New("no launcher")

// forkExec is syscall.ForkExec, through the launcher if one is needed and can be run.
func forkExec(path string, argv []string, attr *syscall.ProcAttr) (pid int, err error) {
	if ignoredAtStart != 0 {
		if pid, err := launch(path, argv, attr); err != errNoLauncher {
			return pid, err
		}
	}
	return syscall.ForkExec(path, argv, attr)
}

// launch gives the launcher a pipe, for one byte before its exec, and another with the errno if that fails.
func launch(path string, argv []string, attr *syscall.ProcAttr) (int, error) {
	var ends [2]int
	if unix.Pipe(ends[:]) != nil {
		return 0, errNoLauncher
	}
	unix.CloseOnExec(ends[0])
	pipe := os.NewFile(uintptr(ends[0]), "launcher")
	defer pipe.Close()

	args := append([]string{os.Args[0], LauncherCommand,
		strconv.Itoa(ends[1]), strconv.FormatUint(uint64(ignoredAtStart), 16), path}, argv...)
	pid, err := syscall.ForkExec("/proc/self/exe", args, attr)
	if err != nil {
		pid, err = syscall.ForkExec(startedAs(), args, attr)
	}
	unix.Close(ends[1])
	if err != nil {
		return 0, errNoLauncher
	}
	// Ctrl-Z may stop the launcher, and nothing follows such stops yet.
	defer time.AfterFunc(time.Second, func() { _ = unix.Kill(pid, unix.SIGCONT) }).Stop()
	report, _ := io.ReadAll(pipe)
	if len(report) == 1 {
		return pid, nil
	}
	_, _ = unix.Wait4(pid, nil, 0, nil)
	if len(report) == 0 {
		return 0, errNoLauncher
	}
	return 0, syscall.Errno(report[1])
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

// RunLauncher takes the arguments that launch put after [LauncherCommand]. It returns only if it fails.
func RunLauncher(args []string) (code int) {
	if len(args) < 4 {
		return 2
	}
	pipe, badPipe := strconv.Atoi(args[0])
	ignored, badSet := strconv.ParseUint(args[1], 16, 64)
	if badPipe != nil || badSet != nil {
		return 2
	}
	unix.CloseOnExec(pipe)
	// The parent-death signal belongs to a thread, and only the one that calls exec survives it.
	runtime.LockOSThread()
	_ = unix.Prctl(unix.PR_SET_PDEATHSIG, uintptr(unix.SIGKILL), 0, 0, 0)
	if _, err := unix.Write(pipe, []byte{0}); err != nil {
		return 1 // ppstrip has died already
	}
	ignore(signalSet(ignored))
	errno, _ := syscall.Exec(args[2], args[3:], os.Environ()).(syscall.Errno)
	_, _ = unix.Write(pipe, []byte{byte(errno)})
	return notExecutable
}
