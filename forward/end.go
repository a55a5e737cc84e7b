package forward

import (
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// An end is one of a connection's two sockets, with what is known of it.
type end struct {
	conn  *conn
	fd    int   // -1 if there is no socket
	bytes int64 // of payload that came from it

	// What waits to be written to it. The pipe's bytes are the older.
	pipe *pipe
	out  *buffer

	serial              int32 // tells it from earlier sockets with the same descriptor
	watched, watchedOut bool  // it is registered with epoll; for writing too

	readable bool // a read may find something
	writable bool // a write may be taken
	thorough bool // a short read does not prove that all has been read
	bulk     bool // its last read was large, so splicing is worth a try
	written  bool // it has had a write
	prompt   bool // Nagle's algorithm is off

	eof    bool // its stream has ended, and all of it has been read
	reset  bool // its stream was cut, not closed
	broken bool // it takes nothing more; what it sent may still be readable
	shut   bool // it has been sent the end of our stream
}

// notice takes in an epoll event.
func (e *end) notice(events uint32) {
	// After a short read we wait for the next event. None will come for an end of
	// stream that is already there, nor for what lies behind urgent data.
	const unusual = unix.EPOLLRDHUP | unix.EPOLLHUP | unix.EPOLLERR | unix.EPOLLPRI
	e.thorough = e.thorough || events&unusual != 0
	e.readable = e.readable || events&(unix.EPOLLIN|unusual) != 0
	e.writable = e.writable || events&(unix.EPOLLOUT|unix.EPOLLHUP|unix.EPOLLERR) != 0
	e.broken = e.broken || events&unix.EPOLLERR != 0
}

// recv reads into p, and returns the part that it filled.
func (e *end) recv(p []byte) []byte {
	n, err := result(syscall.RawSyscall6(unix.SYS_RECVFROM, uintptr(e.fd), uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), 0, 0, 0))
	e.conn.loop.moved += int64(n)
	switch {
	case err != 0:
		e.readFailed(err)
		return nil
	case n == 0:
		e.eof = true
	case n < len(p) && !e.thorough:
		e.readable = false
	}
	return p[:n]
}

func (e *end) readFailed(err unix.Errno) {
	if err == unix.EAGAIN {
		e.readable = false
	} else {
		e.eof, e.reset, e.broken = true, true, true
	}
}

// wrote takes in the result of offering the socket some bytes.
func (e *end) wrote(n, offered int, err unix.Errno) {
	switch {
	case err == 0:
		e.conn.active, e.writable = e.conn.loop.now, n == offered
	case err == unix.EAGAIN:
		e.writable = false
	default:
		// A reset is reported once, so a later read would see a clean end. EPIPE means
		// that the peer had closed in good order before it reset.
		e.broken, e.readable, e.thorough = true, true, true
		e.reset = e.reset || err != unix.EPIPE
	}
}

// beforeWrite turns Nagle's algorithm off ahead of the second write. It never delays
// the first, and many connections have no other.
func (e *end) beforeWrite() {
	if e.written && !e.prompt {
		e.prompt = true
		sysSetOption(e.fd, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1)
	}
	e.written = true
}

func (e *end) write(p []byte) (int, unix.Errno) {
	e.beforeWrite()
	n, err := result(syscall.RawSyscall6(unix.SYS_SENDTO, uintptr(e.fd), uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)),
		unix.MSG_NOSIGNAL, 0, 0))
	e.wrote(n, len(p), err)
	return n, err
}

// put writes p, and keeps whatever the socket does not take.
func (e *end) put(p []byte) {
	if len(p) > 0 && e.writable && !e.broken && !e.pending() {
		n, _ := e.write(p)
		p = p[n:]
	}
	if len(p) > 0 && !e.broken {
		e.out = e.conn.loop.extend(e.out, p)
	}
}

func (e *end) pending() bool { return e.out != nil || e.pipe != nil }

// flush writes what is waiting, and reports whether nothing is left.
func (e *end) flush() bool {
	l := e.conn.loop
	for e.pending() && e.writable && !e.broken {
		if e.pipe != nil {
			e.flushPipe()
		} else {
			n, _ := e.write(e.out.bytes())
			e.out = l.consume(e.out, n)
		}
	}
	if e.broken {
		e.dropPending()
	}
	return !e.pending()
}

func (e *end) dropPending() {
	e.conn.loop.recycle(e.out)
	e.conn.loop.returnPipe(e.pipe)
	e.out, e.pipe = nil, nil
}

// sinceSent is how long ago the kernel last sent data on the socket.
func (e *end) sinceSent() time.Duration {
	if info, err := unix.GetsockoptTCPInfo(e.fd, unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
		return time.Duration(info.Last_data_sent) * time.Millisecond
	}
	return e.conn.loop.now
}

// delivered reports whether the peer has acknowledged all that was written.
func (e *end) delivered() bool {
	queued, err := unix.IoctlGetInt(e.fd, unix.SIOCOUTQ)
	return err != nil || queued == 0
}

func (e *end) resetOnClose() {
	if e.fd >= 0 {
		_ = unix.SetsockoptLinger(e.fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1}) // cannot fail on a socket
	}
}

func (e *end) close() {
	e.dropPending()
	e.conn.loop.detach(e)
}
