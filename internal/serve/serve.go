// Package serve is the life of the process: it starts the routes and the app, waits for a
// reason to stop, and drains.
package serve

import (
	"context"
	"log/slog"
	"net/netip"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"ppstrip/forward"
	"ppstrip/internal/admin"
	"ppstrip/internal/child"
	"ppstrip/internal/logging"
	"ppstrip/internal/probe"
	"ppstrip/internal/settings"
	"ppstrip/internal/transparent"
)

type process struct {
	*settings.Settings
	log    *logging.Log
	server *forward.Server
	app    *child.Child // nil if ppstrip does not run it

	signals  chan os.Signal
	failed   chan error // from opening a route
	opened   atomic.Int32
	draining atomic.Bool
}

// Run serves until it is told to stop, or the app in argv exits. It returns the exit code.
func Run(s *settings.Settings, version string, argv []string) int {
	p := &process{
		Settings: s, log: logging.New(syscall.Stderr, slog.Level(s.LogLevel), s.LogFormat == "json"),
		signals: make(chan os.Signal, 32), failed: make(chan error, len(s.Routes)),
	}
	defer p.log.Flush()
	signal.Notify(p.signals, syscall.SIGTERM, syscall.SIGINT)
	p.warn()

	removeRules, err := p.installRules()
	if err != nil {
		return p.fail(err, 1)
	}
	defer removeRules()
	if err := p.bind(); err != nil {
		return p.fail(err, 1)
	}
	if argv != nil {
		signal.Notify(p.signals, child.Signals()...)
		p.setPort()
		var code int
		if p.app, code, err = child.Start(argv); err != nil {
			return p.fail(err, code)
		}
	}
	for _, r := range s.Routes {
		if p.app == nil {
			p.open(r, version)
		} else {
			go p.openWhenUp(r, version)
		}
		p.watchFiles(r)
	}
	return p.wait()
}

func (p *process) fail(err error, code int) int {
	p.log.Error("cannot start", "detail", err.Error())
	return code
}

func (p *process) warn() {
	for _, warning := range p.Warnings {
		p.log.Warn("check this setting", "detail", warning)
	}
	if slices.ContainsFunc(p.Routes, func(r *settings.Route) bool { return r.Upstream.Path == "" }) {
		if err := probe.Loopback(); err != nil {
			p.log.Warn("loopback is down", "detail", err.Error())
		}
	}
}

func (p *process) installRules() (remove func(), err error) {
	var apps []netip.AddrPort
	for _, r := range p.Routes {
		if r.Transparent {
			apps = append(apps, r.Upstream.Addrs...)
		}
	}
	if apps == nil {
		return func() {}, nil
	}
	uninstall, err := transparent.Install(apps)
	return func() {
		if err := uninstall(); err != nil {
			p.log.Warn("cannot remove the routing rules", "detail", err.Error())
		}
	}, err
}

// bind starts the loops and the admin port. The routes' ports are claimed, but not open.
func (p *process) bind() (err error) {
	config := forward.Config{MaxConns: p.ChosenMaxConns(), Loops: runtime.GOMAXPROCS(0), Log: p.log.Logger, Whois: p.Admin != nil}
	// Busy loops keep their Ps: one more serves logging, handshakes and the admin port.
	runtime.GOMAXPROCS(config.Loops + 1)
	if os.Getenv("GOGC") == "" {
		// Relaying allocates nothing, so collecting early is cheap. But the collector takes more
		// memory than it can free from a small heap, so its first run stays at Go's 4 MiB.
		runtime.AddCleanup(new(*int), func(percent int) { debug.SetGCPercent(percent) }, 40)
	}
	if p.AccessLog {
		config.AccessLog = p.log.Access
	}
	for _, r := range p.Routes {
		config.Routes = append(config.Routes, r.Forward())
	}
	if p.server, err = forward.New(config); err != nil {
		return err
	}
	return (&admin.Server{Routes: p.server, Ready: p.ready, LogDropped: p.log.Dropped}).Listen(p.Admin)
}

func (p *process) watchFiles(r *settings.Route) {
	log := p.log.With("route", r.Name)
	r.Edge.Watch(log)
	r.Trusted.Watch(log)
	r.Allow.Watch(log)
	r.Deny.Watch(log)
	r.Pair().Watch(log)
}

// wait returns the exit code, once the drain is over and the app, if any, has exited.
func (p *process) wait() (code int) {
	var exited chan int
	if p.app != nil {
		exited = p.app.Exited
	}
	ctx, hurry := context.WithCancel(context.Background())
	defer hurry()
	drained, told := make(chan struct{}), false
	for drained != nil || exited != nil {
		select {
		case err := <-p.failed:
			if p.app != nil {
				p.app.Kill()
			}
			return p.fail(err, 1)
		case s := <-p.signals:
			stop := s == syscall.SIGTERM || s == syscall.SIGINT
			if stop && told {
				hurry()
			}
			if stop {
				told = true
				p.drain(ctx, drained, s.String())
			}
			if exited != nil && stop && ctx.Err() != nil {
				p.app.Kill()
			} else if exited != nil {
				p.app.Signal(s)
			}
		case code = <-exited:
			exited = nil
			p.log.Info("the app exited", "code", code)
			p.server.AppExited()
			p.drain(ctx, drained, "the app exited")
		case <-drained:
			drained = nil
		}
	}
	return code
}

// drain starts the drain unless it has begun, and closes done at its end.
func (p *process) drain(ctx context.Context, done chan struct{}, why string) {
	if p.draining.Swap(true) {
		return
	}
	p.log.Info("draining", "cause", why)
	go func() {
		defer close(done)
		ctx, cancel := context.WithTimeout(ctx, time.Duration(p.ShutdownTimeout))
		defer cancel()
		if cut := p.server.Drain(ctx); cut > 0 {
			p.log.Warn("drain cut short", "count", cut, "detail", "connections were still open, and were reset; see PPSTRIP_SHUTDOWN_TIMEOUT")
		}
	}()
}
