package poll

import (
	"slices"

	"ppstrip/forward/internal/sys"
)

// MaxClosing is how many descriptors of one loop may wait to be closed. It is our choice.
const MaxClosing = 32

// Attach makes a task the owner of a descriptor. It gets events once [Loop.Watch] has been called.
func (l *Loop) Attach(fd int, t *Task) {
	for len(l.owners) <= fd {
		l.owners = append(l.owners, nil)
	}
	l.owners[fd] = t
}

// WakeOwner is [Loop.Wake] for the owner of a descriptor.
func (l *Loop) WakeOwner(fd int) { l.Wake(l.owners[fd]) }

// Watch changes the events that are asked for, from old to wanted. Zero stands for not watching.
func (l *Loop) Watch(fd int, old, wanted sys.Events) error {
	switch {
	case old == wanted:
	case old == 0:
		return l.epoll.Add(fd, wanted)
	case wanted == 0:
		l.epoll.Delete(fd)
	default:
		return l.epoll.Modify(fd, wanted)
	}
	return nil
}

// Close takes a descriptor from its owner, and closes it by the end of the round.
func (l *Loop) Close(fd int) {
	l.owners[fd] = nil
	if l.closing = append(l.closing, fd); len(l.closing) == MaxClosing {
		l.closeNow()
	}
}

// closeNow makes one call for each run of numbers. Runs are common: the kernel gives out the
// lowest free number, and short connections that came together end together.
func (l *Loop) closeNow() {
	if len(l.closing) == 0 {
		return
	}
	slices.Sort(l.closing)
	// The numbers can be given out again at once, and their new owners must not get the old events.
	l.events = slices.DeleteFunc(l.events, func(e sys.Event) bool { return slices.Contains(l.closing, int(e.Fd)) })
	for fds := l.closing; len(fds) > 0; {
		n := 1
		for n < len(fds) && fds[n] == fds[0]+n {
			n++
		}
		sys.CloseRange(fds[0], fds[n-1])
		fds = fds[n:]
	}
	l.closing = l.closing[:0]
}

func (l *Loop) handleEvents() {
	for len(l.events) > 0 {
		event := l.events[0]
		l.events = l.events[1:]
		switch {
		case l.epoll.IsInterrupt(event):
			l.readMail()
		case l.alarm.Rang(event): // it has ended the wait, which is all that it is for
		default:
			l.notifyOwner(int(event.Fd), sys.Events(event.Events))
		}
	}
}

func (l *Loop) notifyOwner(fd int, events sys.Events) {
	if t := l.owners[fd]; t != nil && t.handler != nil {
		t.handler.Notify(fd, events)
		t.Run()
	}
}
