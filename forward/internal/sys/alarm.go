package sys

import (
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// An Alarm ends the waits of an [Epoll], in place of a timeout. For a timeout, the kernel starts a
// timer at each wait and then cancels it. One alarm serves all the waits until it rings.
type Alarm struct {
	epoll   *Epoll
	timerfd int           // -1 if the kernel gives none; then each wait has a timeout
	ringsAt time.Duration // on the caller's monotonic clock
}

// NewAlarm opens one descriptor, which Close gives back.
func NewAlarm(e *Epoll) *Alarm {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC)
	if err != nil {
		fd = -1
	} else if e.Add(fd, unix.EPOLLIN|unix.EPOLLET) != nil { // each ring is an edge, so it is never read
		Close(fd)
		fd = -1
	}
	return &Alarm{epoll: e, timerfd: fd}
}

// Close closes the alarm.
func (a *Alarm) Close() { Close(a.timerfd) }

// Rang reports whether an event is the alarm's own.
func (a *Alarm) Rang(event Event) bool { return int(event.Fd) == a.timerfd }

// Wait is [Epoll.Wait] until a deadline, and keeps the P as that does. It may return early. now must
// have been read since the last wait, or this would count on a ring that is already over.
func (a *Alarm) Wait(events []Event, now, deadline time.Duration) []Event {
	if deadline <= now || !a.ringBy(now, deadline) {
		return a.epoll.Wait(events, deadline-now)
	}
	return a.epoll.wait(events, forever)
}

// ringBy sets the alarm, unless it will ring in time as it is. Like a timeout, it may be a millisecond late.
func (a *Alarm) ringBy(now, deadline time.Duration) (ok bool) {
	if now < a.ringsAt && a.ringsAt <= deadline+time.Millisecond {
		return true
	}
	after := max(deadline-now, time.Millisecond)
	if a.timerfd < 0 || !setTimer(a.timerfd, after) {
		return false
	}
	a.ringsAt = now + after
	return true
}

func setTimer(fd int, after time.Duration) (ok bool) {
	spec := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(after))}
	_, _, errno := syscall.RawSyscall6(unix.SYS_TIMERFD_SETTIME, uintptr(fd), 0, uintptr(unsafe.Pointer(&spec)), 0, 0, 0)
	return errno == 0
}
