package forward

import (
	"cmp"
	"math"
	"slices"

	"golang.org/x/sys/unix"

	"ppstrip/httpinject"
)

// Our choices.
const (
	// memoryBudget bounds all that clients can make the process hold beyond the fixed cost of
	// their connections. A small machine gives a sixteenth of its memory instead.
	memoryBudget   = 16 << 20
	minLoopBudget  = 4 << 20
	minLoopStalled = 16

	// memoryPerQueued is the machine's memory for each place in a listener's queue. The kernel's
	// usual 4,096 would fill a small guest in one burst.
	memoryPerQueued = 256 << 10
)

// What a connection costs the whole machine, as measured in the small guest with TLS and a lean app.
const (
	connCost  = 24 << 10  // half of it is the kernel's, for three sockets
	stallCost = 200 << 10 // more for full sockets, even when the kernel is past tcp_mem
)

// A budget is a loop's share of the machine's memory.
type budget struct {
	held, maxHeld int // bytes in the process
	stalled       int // connections whose reader is behind, even if it moves: their sockets are as full
	allowance     int // bytes that those two and the connections themselves should stay within
	plenty        int // while the machine has this much free, any number may stall
}

func newBudget(machine, loops int) budget {
	return budget{
		maxHeld:   max(min(memoryBudget, machine/16)/loops, minLoopBudget),
		allowance: machine / 2 / loops,
		plenty:    machine / 3,
	}
}

// maxStalled is how many may stall in what is left. A held byte costs two, until it is collected.
func (b *budget) maxStalled(conns int) int {
	return max(b.allowance-conns*connCost-2*b.held, b.allowance/8) / stallCost
}

// machineMemory returns the bytes that the kernel has to give out, and those that not even its
// caches use. If it will not say, there is no end to either.
func machineMemory() (total, free int) {
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) != nil {
		return math.MaxInt, math.MaxInt
	}
	bytes := func(units uint64) int { return int(min(units*uint64(info.Unit), math.MaxInt)) }
	return bytes(uint64(info.Totalram)), bytes(uint64(info.Freeram))
}

// readBuffer returns the space for one read. A reader that stalls leaves us holding
// the last read, so reads shrink as the budget fills: thousands can then stall
// before any is shed.
func (l *loop) readBuffer() []byte {
	const slack = 256 // for TLS's framing, which would otherwise double a buffer
	switch {
	case l.held > l.maxHeld/4:
		return l.in[:readSize/16-slack]
	case l.held > l.maxHeld/8:
		return l.in[:readSize/4-slack]
	}
	return l.in
}

// account brings the budget up to date with what c holds.
func (l *loop) account(c *conn) {
	size := c.held.size() + c.edge.out.size() + c.app.out.size()
	if c.http != nil {
		size += c.http.Size()
	}
	if c.tls != nil {
		size += c.tls.size()
	}
	l.charge(c, size, c.edge.pending() || c.link == connected && c.app.pending())
	if l.held > l.maxHeld {
		l.shedGreediest()
	}
	if l.stalled > minLoopStalled && l.stalled > l.maxStalled(int(l.load.Load())) {
		l.shedStalled()
	}
}

func (b *budget) charge(c *conn, size int, stalled bool) {
	b.held += size - int(c.size)
	if stalled && !c.stalled {
		b.stalled++
	} else if !stalled && c.stalled {
		b.stalled--
	}
	c.size, c.stalled = int32(size), stalled
}

// shedGreediest ends the connections that hold most, and of about equal ones the oldest. It frees
// an eighth of the budget, so that the search is seldom repeated.
func (l *loop) shedGreediest() {
	var holders []*conn
	l.eachConn(func(c *conn) {
		if c.size > 0 {
			holders = append(holders, c)
		}
	})
	slices.SortFunc(holders, func(a, b *conn) int {
		return cmp.Or(sizeClass(int(b.size))-sizeClass(int(a.size)), cmp.Compare(a.began, b.began))
	})
	// One that gets an answer lingers, and keeps its place under the connection limit meanwhile.
	roomy := l.server.conns.Load() < l.server.maxConns/2
	for _, c := range holders {
		if l.held <= l.maxHeld-l.maxHeld/8 {
			return
		}
		c.reportRefusal("overloaded", "the memory for unfinished and unread data is used up, and this connection held the most")
		if roomy && c.state == relaying && c.http != nil && c.http.State() == httpinject.Idle && int(c.size) == c.held.size() {
			// All that it holds is an unfinished head, so it can still be told why.
			c.http.Stop(httpinject.Overloaded)
			c.dropHeld()
			l.charge(c, 0, c.stalled)
			l.later(c)
		} else {
			c.abort("")
		}
	}
}

// shedStalled resets the eighth of the stalled connections that have been still for longest,
// unless the machine turns out to have room.
func (l *loop) shedStalled() {
	if _, free := machineMemory(); free >= l.plenty {
		return
	}
	var stalled []*conn
	l.eachConn(func(c *conn) {
		if c.stalled {
			c.noteKernelSends()
			stalled = append(stalled, c)
		}
	})
	slices.SortFunc(stalled, func(a, b *conn) int { return cmp.Compare(a.active, b.active) })
	for _, c := range stalled[:len(stalled)/8+1] {
		c.reportRefusal("overloaded", "more connections wait for a slow reader than this machine has memory for, and this one had waited longest")
		c.abort("")
	}
}
