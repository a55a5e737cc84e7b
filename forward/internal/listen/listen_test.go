package listen

import (
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"ppstrip/forward/internal/poll"
	"ppstrip/forward/internal/socket/sockettest"
	"ppstrip/forward/internal/sys"
	"ppstrip/test/harness"
)

func TestStopTakesWhatTheKernelHasQueued(t *testing.T) {
	addr := netip.MustParseAddrPort("127.0.0.1:" + harness.Port(t))
	listener := harness.Must(Bind([]netip.AddrPort{addr}))[0]
	defer listener.Close()
	if _, err := Bind([]netip.AddrPort{addr}); err == nil {
		t.Error("the address was bound twice")
	}
	if err := listener.Open(4 * batch); err != nil {
		t.Fatal(err)
	}
	for range 3 * batch {
		harness.Dial(t, addr.String(), []byte("x"))
	}
	r := sockettest.New(t)
	r.Do(func() {
		n := 0
		a := listener.Accept(r.Host.Loop, func(fd int, _ netip.AddrPort) { n++; sys.Close(fd) }, func(err error) { t.Error(err) })
		inOneTurn := n
		if a.Stop(); inOneTurn != batch || n != 3*batch {
			t.Errorf("%d in one turn, and %d in all", inOneTurn, n)
		}
	})
}

func TestATurnTakesAllThatIsQueued(t *testing.T) {
	for name, refuse := range map[string]bool{"the kernel tells how many": false, "it does not": true} {
		t.Run(name, func(t *testing.T) {
			addr := netip.MustParseAddrPort("127.0.0.1:" + harness.Port(t))
			listener := harness.Must(Bind([]netip.AddrPort{addr}))[0]
			defer listener.Close()
			if err := listener.Open(batch); err != nil {
				t.Fatal(err)
			}
			for range 3 {
				harness.Dial(t, addr.String(), []byte("x"))
			}
			harness.Eventually(t, "three are queued", func() bool { return sys.Queued(listener.fd) == 3 })
			if refuse {
				harness.RefuseCall(t, unix.SYS_GETSOCKOPT, unix.ENOPROTOOPT)
			}
			loop, n := harness.Must(poll.New(0)), 0
			listener.Accept(loop, func(fd int, _ netip.AddrPort) { n++; sys.Close(fd) }, func(err error) { t.Error(err) })
			if n != 3 {
				t.Errorf("it took %d of 3", n)
			}
			loop.Stop(func() {})
			loop.Run()
		})
	}
}
