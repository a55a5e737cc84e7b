package app

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"ppstrip/test/harness"
)

var stopSignals = []syscall.Signal{syscall.SIGTERM, syscall.SIGINT, syscall.SIGQUIT}

// sameStop is how long after a stop signal another counts as the same stop.
const sameStop = 200 * time.Millisecond

// gated is an HTTP app that dies on SIGTERM. It answers a request when it reads a line of input,
// and an upgrade at once.
func gated() {
	input := bufio.NewScanner(os.Stdin)
	http.ListenAndServe("127.0.0.1:"+os.Getenv("PORT"), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Upgrade") != "" {
			conn, _, _ := w.(http.Hijacker).Hijack()
			io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n")
			harness.Echo(conn)
			return
		}
		fmt.Println("app has a request")
		input.Scan()
		io.WriteString(w, "answer")
	}))
}

// startGated runs gated, with "$@" standing for it in script. No limit of time can end the stop.
func startGated(t *testing.T, script string, settings ...string) (p *harness.Proxy, answer func()) {
	cmd := behindScript(t, "sh", script, "gated")
	input := harness.Must(cmd.StdinPipe())
	p = launch(t, cmd, append([]string{"MODE=http", "SIGNAL_DELAY=1h", "SHUTDOWN_TIMEOUT=1h"}, settings...)...)
	p.WaitLine("listening")
	return p, func() { fmt.Fprintln(input) }
}

// ask sends a request with more header lines.
func ask(t *testing.T, p *harness.Proxy, lines string) net.Conn {
	return harness.Dial(t, p.Addr, fmt.Appendf(nil, "%sGET / HTTP/1.1\r\nHost: app\r\n%s\r\n", header, lines))
}

func hasStatus(t *testing.T, conn net.Conn, want int) {
	t.Helper()
	if response, err := http.ReadResponse(bufio.NewReader(conn), nil); err != nil || response.StatusCode != want {
		t.Fatalf("got %v (%v), want status %d", response, err, want)
	}
}

func waitClosed(t *testing.T, addr string) {
	t.Helper()
	harness.Eventually(t, addr+" refuses", func() bool {
		conn, err := net.Dial("tcp", addr)
		return err != nil || conn.Close() != nil
	})
}

func TestSignalWaitsForTheAnswer(t *testing.T) {
	for name, script := range map[string]string{"directly": `exec "$@"`, "through a shell": `"$@"; exit`} {
		t.Run(name, func(t *testing.T) {
			p, answer := startGated(t, script)
			conn := ask(t, p, "")
			p.WaitLine("app has a request")
			p.Signal(syscall.SIGTERM)
			waitClosed(t, p.Addr)
			readiness(t, p, http.StatusServiceUnavailable)
			answer()
			hasStatus(t, conn, http.StatusOK)
			exits(t, p.Process, 128+15)
			occurs(t, p.Process, "WRN", 0)
		})
	}
}

func TestSignalWaitsForSignalDelayAtMost(t *testing.T) {
	for _, delay := range []string{"0", "50ms"} {
		p, _ := startGated(t, `exec "$@"`, "SIGNAL_DELAY="+delay)
		conn := ask(t, p, "")
		p.WaitLine("app has a request")
		p.Signal(syscall.SIGTERM)
		hasStatus(t, conn, http.StatusBadGateway)
		exits(t, p.Process, 128+15)
	}
}

func TestTunnelAndIdleConnectionDoNotHoldTheSignalBack(t *testing.T) {
	p, answer := startGated(t, `exec "$@"`)
	hasStatus(t, ask(t, p, "Connection: upgrade\r\nUpgrade: websocket\r\n"), http.StatusSwitchingProtocols)
	answer()
	hasStatus(t, ask(t, p, ""), http.StatusOK)
	p.Signal(syscall.SIGTERM)
	exits(t, p.Process, 128+15)
}

func TestDrainDelayServesOnWhileNotReady(t *testing.T) {
	p, answer := startGated(t, `exec "$@"`, "DRAIN_DELAY=1h")
	p.Signal(syscall.SIGTERM)
	p.WaitLine("draining")
	readiness(t, p, http.StatusServiceUnavailable)
	time.Sleep(sameStop)
	answer()
	hasStatus(t, ask(t, p, ""), http.StatusOK)
	p.Signal(syscall.SIGTERM)
	exits(t, p.Process, 128+9)
}

func TestDrainDelayEnds(t *testing.T) {
	p, _ := startGated(t, `exec "$@"`, "DRAIN_DELAY=50ms")
	p.Signal(syscall.SIGTERM)
	exits(t, p.Process, 128+15)
}

func TestSignalsThatComeTogetherAreOneStop(t *testing.T) {
	p, conn, typeLine := busy(t)
	// A suspended process takes all its signals at once, however busy the machine is.
	p.Signal(syscall.SIGSTOP)
	for _, s := range stopSignals {
		p.Signal(s)
	}
	p.Signal(syscall.SIGCONT)
	p.WaitLine("app got")
	echoes(t, conn)
	conn.Close()
	typeLine("exit")
	exits(t, p.Process, 7)
	occurs(t, p.Process, "app got", 1)
}

func TestQuitDrainsWithoutAnApp(t *testing.T) {
	p := harness.Start(t, "UPSTREAM="+harness.App(t, harness.Echo))
	conn := harness.Dial(t, p.Addr, header)
	echoes(t, conn)
	p.Signal(syscall.SIGQUIT)
	waitClosed(t, p.Addr)
	echoes(t, conn)
	conn.Close()
	exits(t, p.Process, 0, "cause=quit")
}

// Shells differ in which stop signals they die of while they wait for a command.
func TestServerBehindAStartScriptGetsTheSignalAndTime(t *testing.T) {
	for _, shell := range []string{"sh", "bash"} {
		for _, s := range stopSignals {
			t.Run(shell+" "+s.String(), func(t *testing.T) {
				cmd := behindScript(t, shell, `"$@"; exit`, "reporter")
				cmd.Dir = t.TempDir() // for the shell's core dump
				input := harness.Must(cmd.StdinPipe())
				p := launch(t, cmd, "UPSTREAM="+harness.App(t, harness.Echo), "SHUTDOWN_TIMEOUT=1h")
				p.WaitLine("app ready")
				p.WaitLine("listening")
				conn := harness.Dial(t, p.Addr, header)
				echoes(t, conn)
				p.Signal(s)
				if p.WaitLine("app got " + s.String()); s == syscall.SIGTERM {
					p.WaitLine("the app exited", "code=143")
				}
				echoes(t, conn)
				conn.Close()
				fmt.Fprintln(input, "tidying up\nexit")
				if code := p.Wait(); s == syscall.SIGTERM && code != 128+15 {
					t.Errorf("exit code %d, want the shell's", code)
				}
				occurs(t, p.Process, "app read tidying up", 1)
				occurs(t, p.Process, "app got", 1)
			})
		}
	}
}

// A trap on EXIT makes bash catch SIGTERM, as if it looked after its children.
func TestSignalReachesAServerBehindAScriptThatCleansUp(t *testing.T) {
	for _, s := range stopSignals {
		cmd := behindScript(t, "bash", `trap "echo cleaned up" EXIT; "$@"; exit`, "reporter")
		input := harness.Must(cmd.StdinPipe())
		p := launch(t, cmd)
		p.WaitLine("app ready")
		p.Signal(s)
		p.WaitLine("app got " + s.String())
		fmt.Fprintln(input, "exit")
		p.Wait()
		occurs(t, p.Process, "cleaned up", 1)
		occurs(t, p.Process, "app got", 1)
	}
}

func TestBackgroundJobOfAScriptStops(t *testing.T) {
	for _, s := range stopSignals {
		p := launch(t, inShell(`trap "" INT QUIT; exec "$@"`, wrap(t, "sh", "-c", "echo app ready; sleep 600; exit")))
		p.WaitLine("app ready")
		p.Signal(s)
		exits(t, p.Process, 128+15)
	}
}

// A script starts a background job with SIGINT and SIGQUIT ignored, and many servers leave them so.
func TestServerInAScriptsBackgroundGetsASignalThatItHeeds(t *testing.T) {
	const server = `trap "echo server tidies up; exit" TERM; echo server ready; while :; do sleep 0.01; done`
	for _, shell := range []string{"sh", "bash"} {
		for _, s := range stopSignals {
			cmd := wrap(t, harness.Need(t, shell), "-c", `sh -c "$0" & wait`, server)
			cmd.Dir = t.TempDir() // for the shell's core dump
			p := launch(t, cmd, "SHUTDOWN_TIMEOUT=1h")
			p.WaitLine("server ready")
			p.Signal(s)
			p.Wait()
			occurs(t, p.Process, "server tidies up", 1)
		}
	}
}

func TestScriptThatTrapsSignalsIsLeftToPassThemOn(t *testing.T) {
	p := launch(t, behindScript(t, "sh", `trap 'kill -USR1 $!' TERM INT; "$@" & wait; wait`, "reporter"))
	p.WaitLine("app ready")
	p.Signal(syscall.SIGINT)
	p.WaitLine("app got user defined signal 1")
	occurs(t, p.Process, "app got", 1)
}

func TestScriptThatKeepsTheSignalIsNamed(t *testing.T) {
	p := launch(t, behindScript(t, "sh", `trap "exit 0" TERM; "$@"; exit`, "reporter"), "SHUTDOWN_TIMEOUT=50ms")
	p.WaitLine("app ready")
	p.Signal(syscall.SIGTERM)
	p.WaitLine("the app has not exited", "exec the server")
}

func TestWhatTheAppLeftIsKilledAfterShutdownTimeout(t *testing.T) {
	p := launch(t, wrap(t, "sh", "-c", `trap "" TERM; sleep 60 & exit 5`), "SHUTDOWN_TIMEOUT=50ms")
	exits(t, p.Process, 5, "killing what the app left running")
}

func TestSuspendedAppIsContinuedToTakeTheSignal(t *testing.T) {
	p := launch(t, wrap(t, "sh", "-c", `echo "app $$"; kill -STOP $$`))
	stat := "/proc/" + strings.Fields(p.WaitLine("app "))[1] + "/stat"
	harness.Eventually(t, "the app is stopped", func() bool {
		return strings.Contains(string(harness.Must(os.ReadFile(stat))), ") T ")
	})
	readiness(t, p, http.StatusServiceUnavailable)
	p.Signal(syscall.SIGTERM)
	exits(t, p.Process, 128+15)
}

// diesOf fails the test unless the signal ends p, with no core dump.
func diesOf(t *testing.T, p *harness.Process, s syscall.Signal) {
	t.Helper()
	p.Wait()
	if status := p.Cmd.ProcessState.Sys().(syscall.WaitStatus); status.Signal() != s || status.CoreDump() {
		t.Errorf("it ended with %q, want %q and no core dump", p.Cmd.ProcessState, s)
	}
}

// systemd restarts after a signal, and is told not to after the exit code of bad settings.
func TestCrashDoesNotLookLikeBadSettings(t *testing.T) {
	for _, s := range []syscall.Signal{syscall.SIGSEGV, syscall.SIGABRT, syscall.SIGBUS} {
		cmd := inShell(`ulimit -c "$(ulimit -H -c)"; exec "$@"`, exec.Command(harness.Binary(t)))
		cmd.Dir = t.TempDir()
		p := launch(t, cmd)
		p.WaitLine("listening")
		p.Signal(s)
		diesOf(t, p.Process, syscall.SIGABRT)
		harness.Contains(t, p.Output(), "panic: ", "goroutine ")
	}
}

func TestAppKeepsItsLimitOnCoreDumps(t *testing.T) {
	const show = `echo "limit $(ulimit -c)."`
	p := launch(t, inShell(`ulimit -c "$(ulimit -H -c)"; `+show+`; exec "$@"`, wrap(t, "sh", "-c", show)))
	exits(t, p.Process, 0)
	occurs(t, p.Process, p.WaitLine("limit "), 2)
}
