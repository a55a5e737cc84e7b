package sys

import (
	"math"
	"path"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// Memory returns the bytes that the process can be given, and those of them that not even caches
// use. They are the machine's, or the cgroup's where that has less. If the kernel will not say,
// there is no end to either.
func Memory() (total, free int) {
	total, free = math.MaxInt, math.MaxInt
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) == nil {
		bytes := func(units uint64) int { return int(min(units*uint64(info.Unit), math.MaxInt)) }
		total, free = bytes(uint64(info.Totalram)), bytes(uint64(info.Freeram))
	}
	if group := ownCgroup(); group.limit < total {
		used, _ := readNumber(group.usageFile)
		return group.limit, min(free, max(0, group.limit-used))
	}
	return total, free
}

type cgroup struct {
	limit     int
	usageFile string
}

var ownCgroup = sync.OnceValue(func() cgroup {
	return tightestCgroup("/sys/fs/cgroup", readKernelFile("/proc/self/cgroup"))
})

// tightestCgroup looks at the process's cgroup and all above it, in versions 2 and 1. In a container
// the named folders may be missing, and the top one is then the container's own.
func tightestCgroup(mount, memberships string) cgroup {
	tightest := cgroup{limit: math.MaxInt}
	for _, version := range []struct{ marker, mount, limit, usage string }{
		{"\n0::", mount, "memory.max", "memory.current"},
		{":memory:", mount + "/memory", "memory.limit_in_bytes", "memory.usage_in_bytes"},
	} {
		_, rest, _ := strings.Cut("\n"+memberships, version.marker)
		name, _, _ := strings.Cut(rest, "\n")
		for name = path.Clean("/" + name); ; name = path.Dir(name) {
			if limit, ok := readNumber(path.Join(version.mount, name, version.limit)); ok && limit < tightest.limit {
				tightest = cgroup{limit, path.Join(version.mount, name, version.usage)}
			}
			if name == "/" {
				break
			}
		}
	}
	return tightest
}

func readNumber(file string) (n int, ok bool) {
	n, err := strconv.Atoi(strings.TrimSpace(readKernelFile(file)))
	return n, err == nil
}

// readKernelFile returns a file of /proc or /sys, as far as it can be read. os.ReadFile would make
// seven more system calls, mostly to put the file on Go's poller.
func readKernelFile(name string) (text string) {
	fd, err := unix.Open(name, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return ""
	}
	defer unix.Close(fd)
	for buf := make([]byte, 512); ; {
		n, _ := unix.Read(fd, buf)
		if n <= 0 {
			return text
		}
		text += string(buf[:n])
	}
}

// Yield lets other processes that are waiting for this CPU run first. With none, it returns at once.
func Yield() { syscall.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) }

// DescriptorLimit returns how many descriptors the process may have open.
func DescriptorLimit() int {
	const plenty = 1 << 30
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return plenty
	}
	return int(min(limit.Cur, plenty))
}
