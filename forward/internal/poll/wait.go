package poll

import (
	"time"

	"ppstrip/forward/internal/sys"
)

// A loop has two ways to wait, because Go's scheduler is expensive in a different way for each.
//
// A busy loop sleeps in the kernel without telling the scheduler, since handing its P back and taking it
// again costs more than relaying a small message. But while a P is held, the runtime's monitor thread
// wakes every 10 ms, which is as much work as a quiet site's requests are. So a quiet loop parks.
// A [sys.Alarm] ends a busy loop's sleep when a timer is due, or when there has been a silence.
//
//	busy ── a silence ─▶ quiet ── busyRounds without a silence ─▶ busy

// Our choices.
const (
	silence    = 5 * time.Millisecond
	busyRounds = 32
)

// quiet reports whether the parker is on.
func (l *Loop) quiet() bool { return l.roundsUntilBusy > 0 }

// wait returns the events for a round, and sets the round's time.
func (l *Loop) wait(space []sys.Event) []sys.Event {
	due := min(l.timers.next(), l.now+time.Hour)
	if l.HasWoken() {
		due = l.now
	}
	if l.quiet() {
		return l.waitQuietly(space, due)
	}
	events := l.alarm.Wait(space, l.now, min(due, l.lastWork+silence))
	l.now = clock()
	onlyAlarm := len(events) == 0 || len(events) == 1 && l.alarm.Rang(events[0]) // or a signal
	switch {
	case !onlyAlarm || due <= l.now:
		l.lastWork = l.now
	case l.now-l.lastWork >= silence:
		l.lastWork = l.now // if the parker fails, try again after another silence
		if l.parker.On() == nil {
			l.roundsUntilBusy = busyRounds
		}
	}
	return events
}

func (l *Loop) waitQuietly(space []sys.Event, due time.Duration) (events []sys.Event) {
	began := clock()
	if due <= began {
		events = l.epoll.Wait(space, 0)
	} else {
		events = l.parker.Wait(space, epoch.Add(due))
	}
	if l.now = clock(); l.now-began >= silence {
		l.roundsUntilBusy = busyRounds
	} else if l.roundsUntilBusy--; l.roundsUntilBusy == 0 {
		l.parker.Off()
		l.lastWork = l.now
	}
	return events
}
