package harness

import (
	"os"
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

// WithEmpty makes cmd run in a mount namespace of its own, where dir is empty but for what the shell
// commands in prepare put there.
func WithEmpty(t testing.TB, dir string, cmd *exec.Cmd, prepare ...string) *exec.Cmd {
	t.Helper()
	unshare, flags := Need(t, "unshare"), "-m"
	if os.Geteuid() != 0 {
		flags = "-rm"
	}
	if out, err := exec.Command(unshare, flags, "true").CombinedOutput(); err != nil {
		Unavailable(t, "cannot make a mount namespace: "+string(out))
	}
	script := "mount -t tmpfs none " + dir + "\n" + strings.Join(prepare, "\n") + "\n" + `exec "$@"`
	cmd.Path, cmd.Args = unshare, append([]string{unshare, flags, "sh", "-ec", script, "sh"}, cmd.Args...)
	return cmd
}
