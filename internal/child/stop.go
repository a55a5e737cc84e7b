package child

import (
	"os"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// SIGINT and SIGQUIT need care as stop signals. A shell that waits for a command sits them out, since a
// terminal would have sent them to the command too. And a script starts its background jobs with both ignored.

// Stop gives the app its stop signal, and returns the one that it chose. SIGINT and SIGQUIT go to the whole
// group, unless the app looks after its own children. Where they would do nothing, the app gets SIGTERM.
func (c *Child) Stop(s syscall.Signal) syscall.Signal {
	caught, ignored := readSignalSets(c.pid)
	// For a trap on EXIT, bash catches every fatal signal but SIGQUIT. That hides whether it passes them on.
	exitTrap := caught.has(unix.SIGXCPU) && ignored.has(unix.SIGQUIT)
	if ignoredAtStart.has(s) && !caught.has(s) || exitTrap && s == unix.SIGINT {
		s = unix.SIGTERM
	}
	if s != unix.SIGTERM && (!caught.has(unix.SIGTERM) || ignored.has(s)) {
		c.StopGroup(s)
		return s
	}
	c.Signal(s)
	c.resume()
	return s
}

// StopGroup gives the stop signal to all of the app's process group, unless that has been done.
func (c *Child) StopGroup(s syscall.Signal) {
	if c.groupSignalled {
		return
	}
	c.groupSignalled = true
	for _, pid := range c.jobsThatWouldMiss(s) {
		_ = unix.Kill(pid, unix.SIGTERM)
	}
	c.signalGroup(s)
	c.resume()
}

// jobsThatWouldMiss returns the app's background jobs that ignore s. It returns none if another process of
// the group catches s. That one is taken for the server, which needs its tee or its script until it is done.
func (c *Child) jobsThatWouldMiss(s syscall.Signal) (pids []int) {
	if s == unix.SIGTERM || closed(c.GroupGone) {
		return nil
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
		switch caught, ignored := readSignalSets(pid); {
		case caught.has(s):
			return nil
		case ignored.has(s) && ignored.has(unix.SIGQUIT):
			pids = append(pids, pid)
		}
	}
	return pids
}
