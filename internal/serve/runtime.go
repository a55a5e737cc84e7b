package serve

import (
	"os"
	"runtime"
	"runtime/debug"
)

// tuneRuntime sets Go's runtime up for so many event loops.
func tuneRuntime(loops int) {
	// Busy loops keep their Ps: one more serves logging, handshakes and the admin port.
	runtime.GOMAXPROCS(loops + 1)
	if os.Getenv("GOGC") == "" {
		afterNextCollection(smallHeapPercent)
	}
}

// Relaying allocates nothing, so a large heap may as well be collected early, to save memory. A small
// one is left to grow to Go's usual 4 MiB: otherwise it would be collected after every few handshakes.
const (
	smallHeap        = 2 << 20 // live bytes
	smallHeapPercent = 100     // Go's default
	largeHeapPercent = 40
)

func afterNextCollection(percent int) { runtime.AddCleanup(new(*int), chooseGCPercent, percent) }

func chooseGCPercent(current int) {
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	live := stats.NextGC * 100 / uint64(100+current) // the next goal is the live heap plus that percentage
	wanted := largeHeapPercent
	if live <= smallHeap {
		wanted = smallHeapPercent
	}
	if wanted != current {
		debug.SetGCPercent(wanted)
	}
	afterNextCollection(wanted)
}
