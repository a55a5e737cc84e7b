package httpinject_test

import (
	"net/netip"
	"testing"
	"unsafe"

	"ppstrip/httpinject"
	. "ppstrip/httpinject/internal/sessiontest"
	"ppstrip/strip"
	"ppstrip/test/harness"
)

func TestConnectionIsOneSmallAllocation(t *testing.T) {
	if harness.Race() {
		t.Skip("the race detector empties sync.Pool")
	}
	rules := httpinject.NewRules(httpinject.Config{})
	id := &strip.Identity{Source: netip.MustParseAddrPort(Direct + ":1")}
	request, response, out := []byte(Get("Host: app")), []byte(OK), make([]byte, 0, 512)
	var s *httpinject.Session
	allocations := testing.AllocsPerRun(100, func() {
		s = httpinject.NewSession(rules, id, netip.IPv6Loopback())
		s.Request(out, request)
		s.Response(response)
	})
	if size := unsafe.Sizeof(*s); allocations != 1 || size > 152 || s.State() != httpinject.Idle {
		t.Errorf("%v allocations, a session of %d bytes, state %d", allocations, size, s.State())
	}
}

func TestAnswered(t *testing.T) {
	const upload = "POST / HTTP/1.1\r\nContent-Length: 2\r\n\r\n"
	get := Get("Host: app")
	for _, c := range []struct {
		sent, received string
		want           bool
	}{
		{get, OK, true},
		{upload + "hi", OK, true},
		{upload + "h", OK, false},
		{get + get, OK, false},
		{get, OK[:len(OK)-1], false},
		{get, OK + "unasked", false},
		{get, "HTTP/1.1 100 Continue\r\n\r\n", false},
		{get, "HTTP/1.1 200 OK\r\n\r\n", false},
		{Get("Connection: Upgrade", "Upgrade: websocket"), "HTTP/1.1 101 Switching Protocols\r\n\r\n", false},
		{"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", "", false},
	} {
		s := httpinject.NewSession(httpinject.NewRules(httpinject.Config{}), new(strip.Identity), netip.IPv6Loopback())
		s.Request(nil, []byte(c.sent))
		if s.Response([]byte(c.received)); s.Answered() != c.want {
			t.Errorf("%q and %q: got %t", c.sent, c.received, !c.want)
		}
	}
}

func TestHeaderPrintsNoLiteralText(t *testing.T) {
	h, err := httpinject.ParseHeader("X-Own", "secret {Client_IP}{ header: User-Agent }")
	if err != nil || h.String() != "X-Own=***{client_ip}{header:User-Agent}" {
		t.Errorf("%v, %v", h, err)
	}
}
