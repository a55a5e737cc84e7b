// Package child runs the app, and does the duties of PID 1.
package child

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Exit codes, as a shell gives them.
const (
	notExecutable = 126
	notFound      = 127
	signalled     = 128
)

// groupPoll is how often to look whether the app's process group is empty. No event tells of that.
const groupPoll = 10 * time.Millisecond

// A Child is the running app. It leads a process group, which has whatever it starts.
type Child struct {
	// Exited is closed when the app has exited, and GroupGone after that, when its group is empty.
	Exited, GroupGone chan struct{}

	pid            int
	code           int
	terminal       terminal
	suspended      atomic.Bool // it may be stopped by a signal
	wantsTerminal  atomic.Bool // it is stopped until ppstrip is brought to the foreground
	groupSignalled bool        // the whole group has had the stop signal
}

// Start runs argv with ppstrip's standard streams and environment. If it cannot, it
// returns the code to exit with.
func Start(argv []string) (c *Child, code int, err error) {
	c = &Child{Exited: make(chan struct{}), GroupGone: make(chan struct{}), terminal: openTerminal()}
	// Orphans come to us even when we are not PID 1. If this fails, they go to init.
	_ = unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
	started := make(chan error)
	go func() {
		// The kernel sends the parent-death signal when the forking thread ends, so this
		// thread stays until the app has gone.
		runtime.LockOSThread()
		err := c.fork(argv)
		if started <- err; err == nil {
			c.reap()
		}
	}()
	switch err := <-started; {
	case err == nil:
		return c, 0, nil
	case errors.Is(err, exec.ErrNotFound) || errors.Is(err, os.ErrNotExist):
		return nil, notFound, fmt.Errorf("%w; check the command after --, and the interpreter that a script names", err)
	default:
		return nil, notExecutable, fmt.Errorf("%w; check that the file is executable, "+
			"and that a script starts with a #! line", err)
	}
}

func (c *Child) fork(argv []string) error {
	if os.Getenv("PATH") == "" { // the kernel gives PID 1 none
		os.Setenv("PATH", "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin")
	}
	path, err := find(argv[0])
	if err != nil {
		return err
	}
	// An app whose input is not the terminal gets the terminal only when it asks: see followStop.
	foreground := standardInput.belongsTo(unix.Getpgrp())
	// In a process group of its own, the app gets a terminal's Ctrl-C once, not twice.
	c.pid, err = forkExec(path, argv, &syscall.ProcAttr{
		Env: os.Environ(), Files: []uintptr{0, 1, 2},
		Sys: &syscall.SysProcAttr{Pdeathsig: unix.SIGKILL, Setpgid: true, Foreground: foreground},
	})
	signal.Ignore(unix.SIGTTOU) // from here on we write to the terminal, and take it back, from the background
	if err != nil {
		if foreground {
			c.terminal.giveTo(unix.Getpgrp())
		}
		return fmt.Errorf("%s: %w", path, err)
	}
	tether(c.pid)
	return nil
}

// tether has the kernel kill a process group when ppstrip ends, however it does. The
// parent-death signal misses a wrapper script's children, and an app that changes its user.
//
// When one end of a pipe closes, the owner of the other is sent its I/O signal. Both ends
// stay open for life. Should a call fail, the parent-death signal remains.
func tether(group int) {
	var ends [2]int
	if unix.Pipe2(ends[:], unix.O_CLOEXEC) != nil {
		return
	}
	for _, fd := range ends {
		_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETOWN, -group)
		_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETSIG, int(unix.SIGKILL))
		_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETFL, unix.O_ASYNC)
	}
}

// find looks a command up as a shell does. Where PATH has only a file that is not
// executable, that is the answer, so that the error names the real trouble.
func find(command string) (string, error) {
	if strings.Contains(command, "/") {
		return command, nil
	}
	path, err := exec.LookPath(command)
	if err == nil || errors.Is(err, exec.ErrDot) {
		return path, nil
	}
	for _, dir := range filepath.SplitList(os.Getenv("PATH")) {
		path := filepath.Join(dir, command)
		if info, err := os.Stat(path); err == nil && !info.IsDir() {
			return path, nil
		}
	}
	return "", err
}

// reap collects every process that ends, for as long as there are any.
func (c *Child) reap() {
	for {
		var status unix.WaitStatus
		pid, err := unix.Wait4(-1, &status, unix.WUNTRACED, nil)
		switch {
		case err == unix.ECHILD:
			return
		case pid != c.pid || closed(c.Exited): // an orphan, which may even have the app's old number
		case status.Stopped():
			c.followStop(status.StopSignal())
		case status.Signaled():
			c.noteExit(signalled + int(status.Signal()))
		default:
			c.noteExit(status.ExitStatus())
		}
	}
}

func (c *Child) noteExit(code int) {
	c.takeTerminal()
	c.code = code
	close(c.Exited)
	go func(group int) {
		for unix.Kill(-group, 0) != unix.ESRCH {
			time.Sleep(groupPoll)
		}
		close(c.GroupGone)
	}(c.pid)
}

// Wait returns the app's exit code, once it has exited.
func (c *Child) Wait() int {
	<-c.Exited
	return c.code
}

func closed(event <-chan struct{}) bool {
	select {
	case <-event:
		return true
	default:
		return false
	}
}
