package poll

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"ppstrip/forward/internal/sys"
	"ppstrip/test/harness"
)

type funcHandler struct {
	Task
	run      func()
	notified int
}

func (h *funcHandler) Notify(int, sys.Events) { h.notified++ }
func (h *funcHandler) Run()                   { h.run() }

func add(l *Loop, run func()) *funcHandler {
	h := &funcHandler{run: run}
	l.Add(&h.Task, h)
	return h
}

func stop(l *Loop) { l.Stop(func() {}) }

func TestTimersWorkWithoutTimerfd(t *testing.T) {
	for name, call := range map[string]uint32{"create": unix.SYS_TIMERFD_CREATE, "set": unix.SYS_TIMERFD_SETTIME} {
		t.Run(name, func(t *testing.T) {
			harness.RefuseCall(t, call, unix.ENOSYS)
			TestTimersRunInOrderAndNeverEarly(t)
			TestLoopIsQuietAfterASilenceAndBusyAfterManyRounds(t)
		})
	}
}

func TestTimersRunInOrderAndNeverEarly(t *testing.T) {
	l := harness.Must(New(0))
	var order []int
	for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(20) {
		due := l.Now() + time.Duration(i)*time.Millisecond
		h := add(l, func() {
			if order = append(order, i); l.Now() < due {
				t.Errorf("timer %d came early", i)
			}
			if i == 18 {
				stop(l)
			}
		})
		l.WakeAt(&h.Task, due+time.Hour)
		l.WakeAt(&h.Task, due)
		l.WakeAt(&h.Task, due+time.Hour) // a later time never replaces an earlier one
		if i%2 == 1 {
			l.Remove(&h.Task)
		}
	}
	if l.Run(); !slices.Equal(order, []int{0, 2, 4, 6, 8, 10, 12, 14, 16, 18}) {
		t.Errorf("the order was %v", order)
	}
}

func TestBusyTasksTakeTurnsAndMailGetsThrough(t *testing.T) {
	l := harness.Must(New(0))
	var turns [2]int
	for i := range turns {
		var h *funcHandler
		h = add(l, func() {
			if turns[i]++; i == 0 && turns[i] == 100 {
				go l.Post(func() { stop(l) })
			}
			l.Wake(&h.Task)
			l.Wake(&h.Task)
		})
		l.Wake(&h.Task)
	}
	if l.Run(); turns[0] != turns[1] || turns[0] < 100 {
		t.Errorf("the turns were %v", turns)
	}
	if l.Post(func() {}) {
		t.Error("a stopped loop takes mail")
	}
}

func socketpair() [2]int {
	return harness.Must(unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0))
}

func TestNewOwnerOfANumberGetsNoOldEvent(t *testing.T) {
	l := harness.Must(New(0))
	heir := add(l, func() {})
	var fds []int
	owner := add(l, func() {
		for _, fd := range fds { // enough to be closed at once, while their events are still to come
			l.Close(fd)
		}
		for _, fd := range fds {
			l.Attach(fd, &heir.Task)
		}
		stop(l)
	})
	for range MaxClosing {
		pair := socketpair()
		sys.Close(pair[1])
		fds = append(fds, pair[0])
		l.Attach(pair[0], &owner.Task)
		l.Watch(pair[0], 0, sys.WatchInput)
	}
	if l.Run(); owner.notified != 1 || heir.notified != 0 {
		t.Errorf("the owner got %d events, and its heir %d", owner.notified, heir.notified)
	}
}

func TestOnlyTheChosenDescriptorsAreClosed(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	l := harness.Must(New(0))
	defer l.epoll.Close()
	for _, chosen := range []int{0, 1, 5, MaxClosing, 70, 99, 100} {
		fds, others := make([]int, 100), make([]int, 100)
		for i := range fds {
			pair := socketpair()
			l.Attach(pair[0], new(Task))
			// Moving the other side away leaves the loop's numbers in runs.
			fds[i], others[i] = pair[0], harness.Must(unix.FcntlInt(uintptr(pair[1]), unix.F_DUPFD_CLOEXEC, 500))
			sys.Close(pair[1])
		}
		order := random.Perm(len(fds))
		for _, i := range order[:chosen] {
			if l.Close(fds[i]); len(l.closing) >= MaxClosing {
				t.Fatalf("%d descriptors wait to be closed", len(l.closing))
			}
		}
		l.closeNow()
		for place, i := range order {
			if _, err := unix.Read(others[i], make([]byte, 1)); (err == nil) != (place < chosen) {
				t.Errorf("%d chosen: the other side of number %d reads: %v", chosen, place, err)
			}
			if sys.Close(others[i]); place >= chosen {
				sys.Close(fds[i])
			}
		}
	}
}

func TestDescriptorsAreClosedWithoutCloseRange(t *testing.T) {
	harness.RefuseCall(t, unix.SYS_CLOSE_RANGE, unix.ENOSYS)
	if err := unix.CloseRange(1<<20, 1<<20, 0); err != unix.ENOSYS {
		t.Fatalf("the filter lets close_range through: %v", err)
	}
	TestOnlyTheChosenDescriptorsAreClosed(t)
}
