package child

import (
	"os"
	"strconv"
	"strings"
	"syscall"
)

type signalSet uint64

func (set signalSet) has(s syscall.Signal) bool { return set&(1<<(s-1)) != 0 }

// readSignalSets returns what a process does with signals. Without /proc, both sets are empty.
func readSignalSets(pid int) (caught, ignored signalSet) {
	status, _ := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/status")
	field := func(name string) signalSet {
		_, rest, _ := strings.Cut(string(status), "\n"+name+":\t")
		digits, _, _ := strings.Cut(rest, "\n")
		mask, _ := strconv.ParseUint(digits, 16, 64)
		return signalSet(mask)
	}
	return field("SigCgt"), field("SigIgn")
}
