package forward

import (
	"fmt"
	"log/slog"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"
)

// A link is the state of the connection to the app.
type link uint8

const (
	unwanted link = iota // HTTP mode, before the first valid head
	dialing              // with a socket, it is connecting; without, it waits for the alarm
	connected
	unreachable // given up
)

func (c *conn) startDial() {
	c.link, c.since = dialing, c.loop.now
	c.dialRound()
}

// redial runs at the alarm: a pause is over, or the time for dialling.
func (c *conn) redial() {
	if c.app.fd >= 0 {
		c.hangUp()
		c.giveUp(unix.ETIMEDOUT)
	} else {
		c.dialRound()
	}
}

// dialRound tries each of the upstream's addresses, starting with the last good one.
func (c *conn) dialRound() {
	c.tries, c.upstream = 0, uint8(c.route.answered.Load())
	c.dialFailed(c.connect())
}

// continueDial runs when a connecting socket has had an event.
func (c *conn) continueDial() { c.dialFailed(c.confirm()) }

// dialFailed goes on after an attempt, unless err is 0.
func (c *conn) dialFailed(err unix.Errno) {
	r, now := c.route, c.loop.now
	for err != 0 {
		c.hangUp()
		if c.tries++; int(c.tries) >= len(r.Upstream.Addrs) || r.Transparent {
			break
		}
		c.upstream = (c.upstream + 1) % uint8(len(r.Upstream.Addrs))
		// That one family is missing altogether says less than that the other refused.
		if next := c.connect(); next == 0 || err != unix.ECONNREFUSED {
			err = next
		}
	}
	switch deadline := c.since + r.ConnectTimeout; {
	case c.link == connected:
		c.alarm = 0
	case err == 0:
		c.alarm = max(deadline, now+time.Millisecond)
	case now >= deadline || c.loop.appExited || err == errFamily:
		c.giveUp(err)
	default:
		pause := min(max((now-c.since)/4, 5*time.Millisecond), 100*time.Millisecond)
		c.alarm = min(now+pause, deadline)
	}
}

// hangUp closes the socket to the app, so that another can be tried. What waits for it stays.
func (c *conn) hangUp() {
	c.releasePort()
	c.loop.detach(&c.app)
	c.app = end{conn: c, fd: -1, out: c.app.out, bytes: c.app.bytes}
}

func (c *conn) giveUp(err unix.Errno) {
	c.link, c.alarm = unreachable, 0
	c.app.dropPending()
	c.app.broken = true
	c.blame("app_unreachable")
	fix := "check that the app is running, and listens at PPSTRIP_UPSTREAM"
	switch {
	case err == unix.ENETUNREACH || err == unix.EADDRNOTAVAIL:
		fix = "loopback may be down: run `ip link set lo up`"
	case err == unix.EMFILE || err == unix.ENFILE:
		fix = "raise `ulimit -n`, or lower PPSTRIP_MAX_CONNS"
	case c.route.Transparent:
		fix = c.familyAdvice()
	}
	c.reportUpstream(slog.LevelWarn, "connect", fmt.Sprintf("cannot connect: %v; %s", err, fix))
}

// connect makes one attempt. It returns 0 if that has succeeded or is under way.
func (c *conn) connect() unix.Errno {
	var fd int
	var err unix.Errno
	switch r := c.route; {
	case r.Upstream.Path != "":
		fd, err = sysConnectUnix(r.Upstream.Path)
		c.app.prompt, c.app.thorough = true, true
	case r.Transparent:
		fd, err = c.connectAsClient()
	default:
		fd, err = c.connectLocally(r.Upstream.Addrs[c.upstream])
	}
	if err != 0 {
		return err
	}
	c.loop.attach(&c.app, fd)
	return c.confirm()
}

// confirm learns the outcome of a connect by writing: on loopback it is nearly always
// over by now, so the first bytes go out with no wait for an event.
func (c *conn) confirm() unix.Errno {
	app := &c.app
	n, err := app.write(app.out.bytes())
	app.written = n > 0
	switch err {
	case unix.EAGAIN:
		return 0
	case 0, unix.ECONNRESET, unix.EPIPE: // an app that has hung up may have answered first
		c.link, c.alarm = connected, 0
		c.route.answered.Store(int32(c.upstream))
		app.out = c.loop.consume(app.out, n)
		return 0
	}
	return err
}

func (c *conn) connectLocally(to netip.AddrPort) (int, unix.Errno) {
	for range 4 {
		fd, err := sysConnect(to, netip.AddrPort{})
		if err != 0 {
			return -1, err
		}
		// A socket that is given the very port that it dials connects to itself.
		if c.localPort = sysLocalAddr(fd).Port(); c.localPort != to.Port() && c.claimPort() {
			return fd, 0
		}
		sysClose(fd)
	}
	return -1, unix.EADDRINUSE
}
