package forward

import (
	"net/netip"

	"golang.org/x/sys/unix"
)

// errFamily means that the upstream has no address in a transparent client's family.
const errFamily = unix.EPFNOSUPPORT

// usableSource reports whether the app can be dialled from the client's address, without
// taking a stranger for a local process.
func (c *conn) usableSource() bool {
	source := c.id.Source.Addr()
	return source.IsGlobalUnicast() || source.IsLoopback() && c.peer.Addr().IsLoopback() ||
		source.Is4() && source.IsLinkLocalUnicast()
}

// connectAsClient dials from the client's address, and from its port if that is free.
func (c *conn) connectAsClient() (int, unix.Errno) {
	from := c.id.Source
	for _, to := range c.route.Upstream.Addrs {
		if to.Addr().Is4() != from.Addr().Is4() {
			continue
		}
		fd, err := -1, unix.EADDRINUSE
		if from != to {
			fd, err = sysConnect(to, from)
		}
		if err == unix.EADDRINUSE || err == unix.EADDRNOTAVAIL || err == unix.EACCES {
			fd, err = sysConnect(to, netip.AddrPortFrom(from.Addr(), 0))
		}
		if err != 0 {
			return -1, err
		}
		// For a subnet's broadcast address, the kernel puts in one of its own.
		local := sysLocalAddr(fd)
		if local.Addr() != from.Addr() || local == to {
			sysClose(fd)
			return -1, unix.EINVAL
		}
		c.localPort = local.Port()
		return fd, 0
	}
	return -1, errFamily
}

// familyAdvice is the likely fix when a transparent client cannot reach the app.
func (c *conn) familyAdvice() string {
	family := "IPv6"
	if c.id.Source.Addr().Is4() {
		family = "IPv4"
	}
	return "with PPSTRIP_TRANSPARENT, an " + family + " client needs an app on " + family +
		": have it listen on both 127.0.0.1 and ::1, and set PPSTRIP_UPSTREAM to the bare port"
}
