package stack

import (
	"runtime"
	"runtime/debug"
	"testing"
	"unsafe"
)

//go:noinline
func useStack() {
	var frame [8 << 10]byte
	runtime.KeepAlive(&frame)
}

// A stack grows by moving, which changes the address of a local variable.
func TestGrownStackStaysInPlace(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // a collection shrinks stacks
	moves := func(prepare func()) bool {
		moved := make(chan bool)
		go func() {
			prepare()
			var local byte
			before := uintptr(unsafe.Pointer(&local))
			useStack()
			moved <- uintptr(unsafe.Pointer(&local)) != before
		}()
		return <-moved
	}
	if without, with := moves(func() {}), moves(Grow); !without || with {
		t.Errorf("the stack moved: %t without Grow, and %t with it", without, with)
	}
}
