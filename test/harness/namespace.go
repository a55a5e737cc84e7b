package harness

import (
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"testing"
)

// Isolate moves the test's goroutine to a new network namespace for good. The sockets and
// processes that it makes from then on are there. Those of other goroutines are not: so no
// subtests, and no net/http.
func Isolate(t testing.TB) {
	t.Helper()
	if buildDir != "" { // the package runs the binary, and building it may need the network
		Binary(t)
	}
	runtime.LockOSThread() // never unlocked: the thread ends with the test
	if err := syscall.Unshare(syscall.CLONE_NEWNET); err != nil {
		Unavailable(t, "cannot make a network namespace: "+err.Error())
	}
}

// IP gives ip(8) one command a line, and returns its output. Call [Isolate] first.
func IP(t testing.TB, commands string) string {
	t.Helper()
	cmd := exec.Command(Need(t, "ip"), "-batch", "-")
	cmd.Stdin = strings.NewReader(commands + "\n")
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	return string(out)
}
