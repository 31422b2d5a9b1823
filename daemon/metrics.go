package daemon

import (
	"errors"
	"fmt"

	"github.com/plaitfs/plait/internal/monitor"
)

// Ready says why calls on the mount would wait.
func (c *Control) Ready() error {
	if !c.Client.Live() {
		return errors.New("the mount has no word from the metadata servers")
	}
	return nil
}

// Measure reports what `plait stats` shows.
func (c *Control) Measure(m monitor.Metrics) {
	journal := c.Client.JournalStats()
	m.KeyExpiry(c.Client.Credential().Expires)
	m.Gauge("mount_info", "The mount, as labels.", 1, "dir", c.Mount.Dir, "front_end", c.Name)
	m.Counter("mount_metadata_requests_total", "Requests to the metadata servers.", float64(c.Client.MetadataRequests()))
	m.Gauge("mount_deferred_changes", "Changes that wait to be sent.", float64(journal.Waiting))
	m.Counter("mount_lost_changes_total", "Deferred changes that evictions have lost.", float64(journal.Lost))
	activity, _ := c.FrontEnd.Activity() // it fails once the mount has ended
	for name, op := range activity.Calls {
		m.Counter("mount_calls_total", "Calls that reached the file system.", float64(op.Count), "operation", name)
		m.Counter("mount_call_errors_total", "Those that failed, as lookups often do.", float64(op.Errors), "operation", name)
		m.Counter("mount_call_seconds_total", "The time that they took.", float64(op.TotalNanos)/1e9, "operation", name)
	}
	byServer := map[uint32][3]uint64{}
	for _, s := range activity.Strands {
		sum := byServer[s.Server]
		byServer[s.Server] = [3]uint64{sum[0] + s.BytesRead, sum[1] + s.BytesWritten, sum[2] + s.Redials}
	}
	for id, sum := range byServer {
		m.Counter("mount_read_bytes_total", "Bytes read from an I/O server.", float64(sum[0]), "server", fmt.Sprint(id))
		m.Counter("mount_written_bytes_total", "Bytes written to it.", float64(sum[1]), "server", fmt.Sprint(id))
		m.Counter("mount_redials_total", "Strands to it that were dialled again.", float64(sum[2]), "server", fmt.Sprint(id))
	}
}
