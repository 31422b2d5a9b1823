package store

import (
	"testing"
	"time"

	"github.com/plaitfs/plait/internal/wire/pb"
)

func TestAWriteAfterAnOrderIsLaterThanItsClock(t *testing.T) {
	r := newRig(t)
	writtenAt := func() int64 { return r.surveyed(&pb.Survey{Inode: 1}).Tally.WrittenAt }
	if got := writtenAt(); got != 0 {
		t.Errorf("a file that was never written has the time %d", got)
	}
	must(t, r.writeAt(r.access(1, 0), 0, fill('a', 1)))
	ordered := r.meta.clock.Add(time.Hour.Nanoseconds())
	before := writtenAt()
	must(t, r.writeAt(r.access(1, 0), 0, fill('a', 1)))
	if after := writtenAt(); before == 0 || before >= ordered || after <= ordered || after > ordered+int64(patience) {
		t.Errorf("writes at %d and %d, around an order at %d", before, after, ordered)
	}
}

func TestWriteTimesFollowTheClustersClockAndNeverGoBack(t *testing.T) {
	var times writeTimes
	times.learn(1e9, 0)
	times.mu.readAt = times.mu.readAt.Add(-time.Hour)
	times.pass(5) // an order that was held up
	times.stamp(1)
	if got := time.Duration(times.writtenAt(1)); got < time.Hour-time.Second || got > time.Hour+patience {
		t.Errorf("an hour after the heartbeat the time is %v", got)
	}
	times.learn(2e9, time.Millisecond) // the cluster's clock has stood still
	times.stamp(2)
	if first, second := times.writtenAt(1), times.writtenAt(2); second != first+1 {
		t.Errorf("%d follows %d", second, first)
	}
}

func TestOnlyTheLatestWriteTimesAreKept(t *testing.T) {
	var times writeTimes
	const files = 3*timesKept + 1
	for inode := range uint64(files) {
		times.stamp(inode)
	}
	if kept := len(times.mu.recent) + len(times.mu.older); kept > 2*timesKept || times.writtenAt(files-timesKept) == 0 {
		t.Errorf("%d times are kept", kept)
	}
}
