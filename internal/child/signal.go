package child

import (
	"os"
	"os/signal"
	"slices"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

const lastSignal = 64

// notPassed are the signals that concern only ppstrip, and those that it cannot catch.
var notPassed = []syscall.Signal{
	unix.SIGCHLD, unix.SIGPIPE, unix.SIGIO, unix.SIGURG, unix.SIGPROF, unix.SIGTTIN, unix.SIGTTOU,
	unix.SIGILL, unix.SIGTRAP, unix.SIGBUS, unix.SIGFPE, unix.SIGSEGV, unix.SIGSYS,
	unix.SIGKILL, unix.SIGSTOP, 32, 33, 34, // Go leaves the last three to the C library
}

// ignoredAtStart is set by Notify. Like signal handlers, it belongs to the whole process.
var ignoredAtStart signalSet

// Notify sends to c every signal that is meant for the app. Call it before Start, and before
// anything else catches signals: that hides which of them were ignored.
func Notify(c chan<- os.Signal) {
	ignoredAtStart = findIgnored()
	for s := syscall.Signal(1); s <= lastSignal; s++ {
		if !slices.Contains(notPassed, s) {
			signal.Notify(c, s)
		}
	}
}

// Signal passes a signal on. An app that has gone needs none.
func (c *Child) Signal(s syscall.Signal) {
	switch {
	case closed(c.Exited):
	case c.terminal != noTerminal && (s == unix.SIGTSTP || s == unix.SIGCONT):
		c.signalGroup(s) // job control concerns the whole job
	default:
		_ = unix.Kill(c.pid, s)
	}
}

// Stop gives the app its stop signal, and returns the one that it chose.
//
// SIGINT and SIGQUIT need care. A shell that waits for a command sits them out, since a terminal would have
// sent them to the command too. So they go to the whole group, unless the app looks after its own children.
// And a script's background job starts with both ignored, so there an app with no handler gets SIGTERM.
func (c *Child) Stop(s syscall.Signal) syscall.Signal {
	caught, ignored := readSignalSets(c.pid)
	if ignoredAtStart.has(s) && !caught.has(s) {
		s = unix.SIGTERM
	}
	// For a trap on EXIT, bash catches every fatal signal but SIGQUIT, and passes none of them on.
	exitTrap := caught.has(unix.SIGXCPU) && ignored.has(unix.SIGQUIT)
	looksAfterChildren := caught.has(unix.SIGTERM) && !ignored.has(s) && !exitTrap
	if s != unix.SIGTERM && !looksAfterChildren {
		c.StopGroup(s)
		return s
	}
	c.Signal(s)
	c.resume()
	return s
}

// StopGroup gives the stop signal to all of the app's process group, unless that has been done.
func (c *Child) StopGroup(s syscall.Signal) {
	if !c.groupSignalled {
		c.groupSignalled = true
		c.stopBackgroundJobs(s)
		c.signalGroup(s)
		c.resume()
	}
}

// stopBackgroundJobs gives SIGTERM to the processes of the group that would miss s, because a script has
// started them with &, and so with SIGINT and SIGQUIT ignored.
func (c *Child) stopBackgroundJobs(s syscall.Signal) {
	if s == unix.SIGTERM || closed(c.GroupGone) {
		return
	}
	processes, _ := os.ReadDir("/proc")
	for _, entry := range processes {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil || pid == c.pid {
			continue
		}
		if group, _ := unix.Getpgid(pid); group != c.pid {
			continue
		}
		if _, ignored := readSignalSets(pid); ignored.has(s) && ignored.has(unix.SIGQUIT) {
			_ = unix.Kill(pid, unix.SIGTERM)
		}
	}
}

// Kill ends the app and its process group.
func (c *Child) Kill() {
	c.signalGroup(unix.SIGKILL)
	c.Signal(unix.SIGKILL) // it may have left the group
}

// resume continues an app that is suspended, since only then can it act on a signal.
func (c *Child) resume() {
	if c.suspended.Swap(false) {
		c.signalGroup(unix.SIGCONT)
	}
}

func (c *Child) signalGroup(s syscall.Signal) {
	if !closed(c.GroupGone) {
		_ = unix.Kill(-c.pid, s)
	}
}
