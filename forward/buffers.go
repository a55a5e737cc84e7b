package forward

import "math/bits"

// Our choices.
const (
	minBuffer = 512
	maxSpare  = 512 << 10 // of empty buffers that a loop keeps
)

// A buffer holds bytes that could not be used or sent yet. An empty one is nil.
type buffer struct {
	b    []byte // its capacity is a power of two
	from int
}

func (b *buffer) bytes() []byte {
	if b == nil {
		return nil
	}
	return b.b[b.from:]
}

func (b *buffer) size() int {
	if b == nil {
		return 0
	}
	return cap(b.b)
}

// buffers is a loop's pool.
type buffers struct {
	spare      [32][]*buffer // by the logarithm of their capacity
	spareBytes int
}

func sizeClass(n int) int { return bits.Len(uint(max(n, minBuffer) - 1)) }

// extend returns b with p appended.
func (m *buffers) extend(b *buffer, p []byte) *buffer {
	if len(p) == 0 {
		return b
	}
	if b == nil || len(b.b)+len(p) > cap(b.b) {
		old := b
		b = m.newBuffer(len(old.bytes()) + len(p))
		b.b = append(b.b, old.bytes()...)
		m.recycle(old)
	}
	b.b = append(b.b, p...)
	return b
}

// consume returns b without its first n bytes.
func (m *buffers) consume(b *buffer, n int) *buffer {
	if n == len(b.bytes()) {
		m.recycle(b)
		return nil
	}
	b.from += n
	return b
}

func (m *buffers) newBuffer(n int) *buffer {
	class := sizeClass(n)
	last := len(m.spare[class]) - 1
	if last < 0 {
		return &buffer{b: make([]byte, 0, 1<<class)}
	}
	b := m.spare[class][last]
	m.spare[class][last], m.spare[class] = nil, m.spare[class][:last]
	m.spareBytes -= b.size()
	return b
}

func (m *buffers) recycle(b *buffer) {
	if b != nil && m.spareBytes+b.size() <= maxSpare {
		class := sizeClass(b.size())
		b.b, b.from = b.b[:0], 0
		m.spare[class] = append(m.spare[class], b)
		m.spareBytes += b.size()
	}
}
