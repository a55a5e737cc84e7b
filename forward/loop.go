package forward

import (
	"fmt"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// readSize is the most that one read takes.
const readSize = 64 << 10

// A loop runs connections on one goroutine, and nothing on it may block.
//
// That goroutine owns the loop and its connections. Any other goroutine uses only
// load and post. The one exception, a TLS handshake, is explained in handshake.go.
type loop struct {
	server *Server
	load   atomic.Int64 // connections here or on their way here

	mail     sync.Mutex // guards the next two
	inbox    []func()
	stopped  bool
	doorbell int // an eventfd, rung when the inbox gets its first entry

	epoll     int
	listeners []listener
	timers    timers
	now       time.Duration // on the clock, as of the latest wake-up
	moved     int64         // bytes read from any socket, which is how a turn is measured
	again     []*conn       // those that had more to do when their turn ended

	// Scratch space, which holds nothing between turns.
	in        []byte // what was read
	rewritten []byte // HTTP for the app
	sealed    []byte // TLS records for the client

	sockets
	buffers
	budget
	pipes
	handshakes

	acceptAt  time.Duration // when to accept again after an error; zero if accepting
	draining  bool
	appExited bool
}

var epoch = time.Now().Add(-time.Second)

// clock is monotonic and never zero.
func clock() time.Duration { return time.Since(epoch) }

// An event carries a descriptor and a serial number. These two mark what is not an end.
const (
	serialDoorbell = -1
	serialListener = -2
)

func newLoop(s *Server, b budget) (*loop, error) {
	l := &loop{server: s, in: make([]byte, readSize), budget: b, doorbell: -1}
	var err error
	if l.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		return nil, err
	}
	if l.doorbell, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK); err == nil {
		err = sysWatch(l.epoll, unix.EPOLL_CTL_ADD, l.doorbell, unix.EPOLLIN|unix.EPOLLET, serialDoorbell)
	}
	if err != nil {
		l.release()
		return nil, err
	}
	return l, nil
}

// reserve sizes the tables ahead. A page is not resident until it is used, whereas growing
// would leave each smaller table behind.
func (l *loop) reserve(conns int) {
	l.ends, l.timers = make([]*end, 0, 2*conns), make(timers, 0, conns)
}

func (l *loop) release() {
	l.closeSparePipes()
	sysClose(l.doorbell)
	sysClose(l.epoll)
}

// post has f run on the loop, and reports false if the loop has stopped.
func (l *loop) post(f func()) bool {
	l.mail.Lock()
	defer l.mail.Unlock()
	if l.stopped {
		return false
	}
	if l.inbox = append(l.inbox, f); len(l.inbox) == 1 {
		sysRing(l.doorbell)
	}
	return true
}

func (l *loop) readMail() {
	l.mail.Lock()
	inbox := l.inbox
	l.inbox = nil
	l.mail.Unlock()
	for _, f := range inbox {
		f()
	}
}

// stop makes run return after this round.
func (l *loop) stop() {
	l.mail.Lock()
	l.stopped = true
	l.mail.Unlock()
	l.readMail()
	l.eachConn(func(c *conn) { c.abort("shutdown") })
	l.closeSpent()
}

func (l *loop) run() {
	defer l.release()
	events := make([]unix.EpollEvent, 256)
	var due []*conn
	for l.now = clock(); !l.stopped; {
		n := sysWait(l.epoll, events, l.patience())
		l.now = clock()
		due, l.again = l.again, due[:0]
		for i := range events[:n] {
			l.dispatch(&events[i])
		}
		for _, c := range due {
			c.queued = false
			l.turn(c, nil)
		}
		clear(due)
		l.ringTimers()
		l.startHandshakes()
		l.closeSpent()
	}
}

// patience is how long the loop may sleep.
func (l *loop) patience() time.Duration {
	if len(l.again) > 0 {
		return 0
	}
	until := never
	if len(l.timers) > 0 {
		until = l.timers[0].due
	}
	if l.acceptAt != 0 {
		until = min(until, l.acceptAt)
	}
	return max(0, until-l.now)
}

func (l *loop) dispatch(event *unix.EpollEvent) {
	switch event.Pad {
	case serialDoorbell:
		l.readMail()
	case serialListener:
		l.accept(int(event.Fd))
	default:
		// An earlier event of this round may have closed the descriptor, and another
		// connection may have its number by now.
		if e := l.ends[event.Fd]; e != nil && e.serial == event.Pad {
			e.notice(event.Events)
			l.turn(e.conn, nil)
		}
	}
}

// turn is the only way into a connection: it runs first, if given, and then does all
// that can be done. A panic ends this connection only.
func (l *loop) turn(c *conn, first func(*conn)) {
	if c.state == closed {
		return
	}
	defer func() {
		if fault := recover(); fault != nil {
			c.route.log.Error("internal error; one connection was reset", "panic", fmt.Sprint(fault), "stack", string(debug.Stack()))
			c.http, l.sealed = nil, l.sealed[:0]
			c.abort("internal_error")
		}
	}()
	if first != nil {
		first(c)
	}
	c.step()
	if c.state != closed {
		l.watch(&c.edge)
		l.watch(&c.app)
	}
	if c.state != closed {
		l.arm(c)
		l.account(c)
	}
}

// later gives a connection another turn, once all others have had theirs.
func (l *loop) later(c *conn) {
	if !c.queued {
		c.queued, l.again = true, append(l.again, c)
	}
}

func (l *loop) eachConn(f func(*conn)) {
	for _, e := range l.ends {
		if e != nil && (e == &e.conn.edge || e.conn.edge.fd < 0) {
			f(e.conn)
		}
	}
}

func (l *loop) stepAll() { l.eachConn(l.later) }
