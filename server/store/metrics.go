package store

import (
	"errors"
	"time"

	"github.com/plaitfs/plait/internal/monitor"
)

// Ready says why the server cannot serve, or could not take a change of layout.
func (s *Server) Ready() error {
	if heard := s.heardAt.Load(); heard == nil || time.Since(*heard) > heartbeatTimeout {
		return errors.New("the I/O server has no word from the metadata servers")
	}
	return nil
}

// Measure reports the server's metrics.
func (s *Server) Measure(m monitor.Metrics) {
	served := s.load.all.message()
	m.Counter("io_requests_total", "Reads and writes carried out.", float64(served.Requests))
	m.Counter("io_read_bytes_total", "Bytes sent to clients.", float64(served.Read))
	m.Counter("io_written_bytes_total", "Bytes written, to any copy.", float64(served.Written))
	m.Counter("io_copied_bytes_total", "Bytes fetched to heal, drain or rebalance.", float64(s.copiedBytes.Load()))
	m.Counter("io_mended_blocks_total", "Damaged blocks replaced from another copy.", float64(s.mendedBlocks.Load()))
	if space, err := s.space.measure(); err == nil {
		m.Gauge("io_disk_bytes", "The size of the disk.", float64(space.Total))
		m.Gauge("io_disk_available_bytes", "The room left on the disk.", float64(space.Available))
	}
	if flash := s.flash.describe(); flash != nil {
		m.Gauge("io_flash_bytes", "The size of the fast tier.", float64(flash.Size))
		m.Gauge("io_flash_used_bytes", "What the fast tier holds.", float64(flash.Used))
		m.Gauge("io_flash_undemoted_bytes", "What only the fast tier holds.", float64(flash.Undemoted))
	}
}
