// Package stack sizes the stacks of the goroutines that live as long as the process.
package stack

import "runtime"

// Grow gives the calling goroutine 16 KiB of stack in one step. Call it first, with few frames below.
//
// Go would double the stack several times, and each time look up every frame in the binary's tables.
// Those pages then stay resident: 4% of a ppstrip that has not yet had to collect garbage.
//
//go:noinline
func Grow() {
	var frame [12 << 10]byte
	runtime.KeepAlive(&frame)
}
