package history

import (
	"slices"
	"syscall"
	"time"
)

// checkErrors demands an excuse for each failure on one path. The faults are too short to get a client
// evicted, so the errors of an evicted client have none.
func (h *History) checkErrors(calls []*Call) error {
	// A buffered write's failure is reported late, so a fault counts from the client's last good fsync on.
	synced := map[string]time.Duration{}
	for _, c := range calls {
		since := Span{synced[c.Client], c.End}
		if c.onNames() {
			since = c.Span
		}
		if c.Failed() && !h.excuses(c, since) && !racesWithTruncation(c, calls) {
			return h.violation("a call failed for no good reason", c.End, c.String())
		}
		if c.Kind == Sync && !c.Failed() {
			synced[c.Client] = c.Begin
		}
	}
	return nil
}

func (h *History) excuses(c *Call, since Span) bool {
	_, found := h.firstFault(since, func(f Fault) bool {
		switch c.Errno {
		case syscall.ENOSPC:
			return f.FillsDisk && c.Kind != Read && c.Kind != Stat && c.Kind != Unlink && c.Kind != Open
		case syscall.EIO:
			return f.FailsSyncs && (c.Kind == Sync || c.Kind == Close || c.Kind == Write) // writes fail until an fsync has
		}
		return false
	})
	return found
}

// racesWithTruncation is a corner of FUSE that docs/semantics.md names.
func racesWithTruncation(c *Call, calls []*Call) bool {
	return c.Kind == Read && c.Cached && c.Errno == syscall.EIO &&
		slices.ContainsFunc(calls, func(other *Call) bool { return other.Kind == Truncate && other.overlaps(c.Span) })
}
