package forward

import (
	"slices"

	"golang.org/x/sys/unix"
)

// maxSpent is how many sockets of one loop may wait to be closed. It is our choice.
const maxSpent = 32

// sockets is a loop's table of the sockets of its connections.
type sockets struct {
	ends   []*end // by descriptor
	serial int32  // of the latest end
	spent  []int  // detached in this round, and not closed yet
}

// attach gives an end its socket.
func (s *sockets) attach(e *end, fd int) {
	for len(s.ends) <= fd {
		s.ends = append(s.ends, nil)
	}
	s.serial = (s.serial + 1) & (1<<31 - 1)
	s.ends[fd], e.fd, e.serial = e, fd, s.serial
}

// detach takes an end's socket, if it has one. It is closed by the end of the round.
func (s *sockets) detach(e *end) {
	if e.fd < 0 {
		return
	}
	s.spent = append(s.spent, e.fd)
	s.ends[e.fd], e.fd = nil, -1
	if len(s.spent) == maxSpent {
		s.closeSpent()
	}
}

// closeSpent makes one call for each run of numbers. Runs are common: the kernel gives
// out the lowest free number, and short connections that came together end together.
func (s *sockets) closeSpent() {
	slices.Sort(s.spent)
	for fds := s.spent; len(fds) > 0; {
		n := 1
		for n < len(fds) && fds[n] == fds[0]+n {
			n++
		}
		sysCloseRange(fds[0], fds[n-1])
		fds = fds[n:]
	}
	s.spent = s.spent[:0]
}

// watch registers an end with epoll, edge-triggered. Most ends never fill up, and
// so need one call and get no event for being writable.
func (l *loop) watch(e *end) {
	if e.fd < 0 || e.watched && (e.writable || e.watchedOut) {
		return
	}
	op, want := unix.EPOLL_CTL_ADD, uint32(unix.EPOLLIN|unix.EPOLLPRI|unix.EPOLLRDHUP|unix.EPOLLET)
	if e.watched {
		op = unix.EPOLL_CTL_MOD
	}
	if e.watched, e.watchedOut = true, !e.writable; e.watchedOut {
		want |= unix.EPOLLOUT
	}
	if err := sysWatch(l.epoll, op, e.fd, want, e.serial); err != nil {
		e.conn.reportRefusal("overloaded", "the kernel cannot watch another socket: "+err.Error())
		e.conn.abort("")
	}
}
