// Package listen binds a route's addresses, and accepts connections on them.
//
// Binding and listening are separate steps. The port is ours from [Bind] on, so that the app
// cannot take it, but it refuses connections until [Listener.Open], so that a TCP health check
// fails until the app is up. Every loop then runs an [Acceptor] on each listener.
package listen

import (
	"cmp"
	"net/netip"
	"time"

	"ppstrip/forward/internal/poll"
	"ppstrip/forward/internal/report"
	"ppstrip/forward/internal/sys"
)

// A Listener is a bound socket. All loops share it.
type Listener struct {
	addr netip.AddrPort
	fd   int
}

// Bind claims addresses. On a machine without IPv6, [::] becomes 0.0.0.0, and ::1 is left out
// unless it is the only one. Close the listeners that it returns, even with an error.
func Bind(addrs []netip.AddrPort) (listeners []Listener, err error) {
	for _, addr := range addrs {
		fd, err := bindOnceAssigned(addr)
		if addr.Addr().Is6() && sys.LacksAddress(err) {
			if addr.Addr().IsUnspecified() {
				fd, err = sys.Bind(netip.AddrPortFrom(netip.IPv4Unspecified(), addr.Port()))
			} else if addr.Addr().IsLoopback() && len(addrs) > 1 {
				continue
			}
		}
		if err != nil {
			return listeners, report.CannotListen(addr, err)
		}
		listeners = append(listeners, Listener{addr, fd})
	}
	return listeners, nil
}

// addressWait is how long a guest that is booting may take to get its address. It is our choice.
const addressWait = 3 * time.Second

func bindOnceAssigned(addr netip.AddrPort) (fd int, err error) {
	comesLate := !addr.Addr().IsLoopback() && !addr.Addr().IsUnspecified()
	for began := time.Now(); ; time.Sleep(50 * time.Millisecond) {
		if fd, err = sys.Bind(addr); !comesLate || !sys.LacksAddress(err) || time.Since(began) > addressWait {
			return fd, err
		}
	}
}

// Open lets the kernel take connections, and queue so many of them.
func (l Listener) Open(backlog int) error {
	if err := sys.Listen(l.fd, backlog); err != nil {
		return report.CannotListen(l.addr, err)
	}
	return nil
}

// Close gives up the address. Stop its acceptors first.
func (l Listener) Close() { sys.Close(l.fd) }

// Our choices.
const (
	batch     = 32   // connections in one turn
	lastBatch = 4096 // and in the last one: a whole queue
	pause     = 100 * time.Millisecond
)

// An Acceptor takes connections off one listener, on one loop.
type Acceptor struct {
	task     poll.Task
	loop     *poll.Loop
	fd       int
	watched  sys.Events
	resumeAt time.Duration // the end of a pause

	accepted func(fd int, peer netip.AddrPort)
	paused   func(error)
}

// Accept starts an acceptor. Call it on the loop. paused is told of each error that makes it pause.
func (l Listener) Accept(loop *poll.Loop, accepted func(fd int, peer netip.AddrPort), paused func(error)) *Acceptor {
	a := &Acceptor{loop: loop, fd: l.fd, accepted: accepted, paused: paused}
	loop.Add(&a.task, a)
	loop.Attach(l.fd, &a.task)
	a.Run()
	return a
}

// Stop first takes the connections that the kernel has already completed, because closing the
// listener would reset them.
func (a *Acceptor) Stop() {
	_ = a.accept(lastBatch)
	_ = a.watch(0)
	a.loop.Remove(&a.task)
}

// Notify is for the loop.
func (a *Acceptor) Notify(int, sys.Events) {}

// Run is for the loop.
func (a *Acceptor) Run() {
	if a.loop.Now() < a.resumeAt {
		return
	}
	err := a.watch(sys.WatchListener)
	if err == nil {
		queued := cmp.Or(sys.Queued(a.fd), batch)
		err = a.accept(min(queued, batch))
	}
	if err != nil {
		// An error that lasts, such as having no descriptors, would otherwise spin the loop.
		a.paused(err)
		_ = a.watch(0)
		a.resumeAt = a.loop.Now() + pause
		a.loop.WakeAt(&a.task, a.resumeAt)
	}
}

func (a *Acceptor) watch(events sys.Events) error {
	err := a.loop.Watch(a.fd, a.watched, events)
	if err == nil {
		a.watched = events
	}
	return err
}

// accept fails if the listener does, or if a batch's worth of calls do: a sandbox that refuses the
// call gives the same error as a firewall that refuses one connection.
func (a *Acceptor) accept(most int) error {
	for taken, failures := 0, 0; taken < most; {
		switch fd, peer, err := sys.Accept(a.fd); {
		case err == nil:
			taken++
			a.accepted(fd, peer)
		case err == sys.ErrWouldBlock:
			return nil
		case !sys.AcceptMayRetry(err) || failures == batch-1:
			return err
		default:
			failures++
		}
	}
	return nil
}
