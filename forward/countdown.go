package forward

import (
	"sync"
	"sync/atomic"
)

// A countdown counts connections. Once it has been started, it closes zero when none is left.
type countdown struct {
	n       atomic.Int64
	started atomic.Bool
	zero    chan struct{}
	once    sync.Once
}

func (c *countdown) count() int { return int(c.n.Load()) }

func (c *countdown) add(delta int64) int {
	n := c.n.Add(delta)
	if n == 0 && c.started.Load() {
		c.once.Do(func() { close(c.zero) })
	}
	return int(n)
}

func (c *countdown) start() {
	c.started.Store(true)
	c.add(0)
}
