package admin

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"time"
)

// newAddressWait is how long a booting guest may take to get the address. It covers IPv6's
// duplicate address detection, which takes up to 2 s by default.
const newAddressWait = 5 * time.Second

// Listen serves on addrs from now on. Where there are several, one that this machine
// lacks is left out. Without IPv6, [::] becomes 0.0.0.0.
func (s *Server) Listen(addrs []netip.AddrPort) error {
	var firstLacked error
	serving := false
	for _, addr := range addrs {
		ln, err := listen(addr)
		switch {
		case err == nil:
			serving = true
			go s.accept(ln)
		case lacks(err):
			firstLacked = cmp.Or(firstLacked, explain(addr, err))
		default:
			return explain(addr, err)
		}
	}
	if serving {
		return nil
	}
	return firstLacked
}

func listen(addr netip.AddrPort) (*net.TCPListener, error) {
	network := "tcp" // for [::], both families
	if addr.Addr().Is4() {
		network = "tcp4"
	}
	ln, err := net.ListenTCP(network, net.TCPAddrFromAddrPort(addr))
	if lacks(err) && addr.Addr() == netip.IPv6Unspecified() {
		return listen(netip.AddrPortFrom(netip.IPv4Unspecified(), addr.Port()))
	}
	// At boot an address may come late, and an IPv6 one cannot be bound until the kernel has made sure
	// that no neighbour has it.
	deadline := time.Now().Add(newAddressWait)
	for errors.Is(err, syscall.EADDRNOTAVAIL) && !addr.Addr().IsLoopback() && time.Now().Before(deadline) {
		time.Sleep(50 * time.Millisecond)
		ln, err = net.ListenTCP(network, net.TCPAddrFromAddrPort(addr))
	}
	return ln, err
}

// lacks reports whether err means that the machine does not have an address, or its whole family.
func lacks(err error) bool {
	return errors.Is(err, syscall.EADDRNOTAVAIL) || errors.Is(err, syscall.EAFNOSUPPORT)
}

func explain(addr netip.AddrPort, err error) error {
	fix := "change PPSTRIP_ADMIN"
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		fix = "free the port, or " + fix
	case errors.Is(err, syscall.EACCES):
		fix = "grant CAP_NET_BIND_SERVICE, or " + fix + " to a port from 1024 up"
	case lacks(err) && addr.Addr().IsLoopback():
		fix = "loopback is down, or lacks this address; run `ip link set lo up` first, or " + fix
	case lacks(err):
		fix = "no interface that is up has this address; " + fix
	}
	return fmt.Errorf("%w; %s", err, fix)
}
