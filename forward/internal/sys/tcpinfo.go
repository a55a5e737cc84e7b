package sys

import (
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// tcpInfo is all zero unless known.
func tcpInfo(fd int) (info unix.TCPInfo, known bool) {
	size := uint32(unsafe.Sizeof(info))
	_, _, errno := syscall.RawSyscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.IPPROTO_TCP, unix.TCP_INFO,
		uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	return info, errno == 0
}

// Queued returns how many connections wait on a listener. It is also 0 if the kernel does not say. Asking
// is far cheaper than an [Accept] that finds none, for which the kernel makes a socket and destroys it.
func Queued(listener int) int {
	info, _ := tcpInfo(listener)
	return int(info.Unacked) // on a listener, the field has this meaning
}

// SinceLastSend returns how long ago the kernel last sent data on a socket, if it is a TCP socket.
func SinceLastSend(fd int) (_ time.Duration, known bool) {
	info, known := tcpInfo(fd)
	return time.Duration(info.Last_data_sent) * time.Millisecond, known
}

// SinceLastAck returns how long ago a TCP socket's peer last acknowledged anything, and whether the
// kernel has been repeating itself since: its data, or its probes of a closed window.
func SinceLastAck(fd int) (_ time.Duration, repeating bool) {
	info, _ := tcpInfo(fd)
	return time.Duration(info.Last_ack_recv) * time.Millisecond, info.Retransmits > 0 || info.Probes > 1
}
