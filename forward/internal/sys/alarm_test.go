package sys

import (
	"testing"
	"time"

	"ppstrip/test/harness"
)

func TestAlarmMovesOnlyForAnEarlierDeadline(t *testing.T) {
	e := harness.Must(NewEpoll())
	defer e.Close()
	a := NewAlarm(e)
	defer a.Close()
	space := make([]Event, 4)
	for _, deadline := range []time.Duration{time.Hour, 2 * time.Hour} {
		e.Interrupt()
		if events := a.Wait(space, 0, deadline); len(events) != 1 || !e.IsInterrupt(events[0]) || a.ringsAt != time.Hour {
			t.Fatalf("got %v, and the alarm is set for %v", events, a.ringsAt)
		}
	}

	began := time.Now()
	for range 3 { // it rings again without being read
		now := time.Since(began)
		deadline := now + 2*time.Millisecond
		var events []Event
		harness.Eventually(t, "a wait ends with an event", func() bool { // a signal ends one without
			events = a.Wait(space, now, deadline)
			return len(events) > 0
		})
		if now = time.Since(began); now < deadline || !a.Rang(events[0]) {
			t.Fatalf("got %v at %v, for a deadline at %v", events, now, deadline)
		}
	}
}
