package strand

import (
	"sync"
	"time"
)

// Meter counts bytes, and the time during which some were being waited for. The zero value is ready.
type Meter struct {
	mu      sync.Mutex
	waiting int
	since   time.Time
	reading Reading
}

// Reading is a meter's totals. The difference of two gives a speed.
type Reading struct {
	Bytes uint64
	Busy  time.Duration
}

// advance needs m.mu.
func (m *Meter) advance() {
	now := time.Now()
	if m.waiting > 0 {
		m.reading.Busy += now.Sub(m.since)
	}
	m.since = now
}

// Begin must be followed by End.
func (m *Meter) Begin() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.advance()
	m.waiting++
}

// End counts the bytes that came.
func (m *Meter) End(bytes int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.advance()
	m.waiting--
	m.reading.Bytes += uint64(bytes)
}

// Read returns the totals.
func (m *Meter) Read() Reading {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.advance()
	return m.reading
}

// SpeedSince returns the bytes a second while busy, or false if too few have come to tell.
func (r Reading) SpeedSince(before Reading) (float64, bool) {
	const enough = 256 << 10
	if r.Bytes < before.Bytes+enough || r.Busy <= before.Busy {
		return 0, false
	}
	return float64(r.Bytes-before.Bytes) / (r.Busy - before.Busy).Seconds(), true
}
