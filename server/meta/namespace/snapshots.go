package namespace

import (
	"bytes"
	"slices"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/epoch"
	"github.com/plaitfs/plait/server/record"
)

// MaxSchedules is the most that a cluster can have.
const MaxSchedules = 16

// applySnapshots reports whether it knows the command.
func (t *txn) applySnapshots(command *record.Command, result *Result) bool {
	switch kind := command.Kind.(type) {
	case *record.Command_Epochs:
		t.learnEpochs(kind.Epochs)
	case *record.Command_Cut:
		t.counters.Epoch = max(t.counters.Epoch, kind.Cut.GetEpoch()+1)
		t.learnEpochs(kind.Cut.GetEpochs())
	case *record.Command_Purge:
		t.purge(kind.Purge)
	case *record.Command_BeginSnapshot:
		result.Snapshot, result.Err = t.beginSnapshot(kind.BeginSnapshot, command.Full)
	case *record.Command_CompleteSnapshot:
		result.Snapshot, result.Err = t.completeSnapshot(kind.CompleteSnapshot)
	case *record.Command_DropSnapshot:
		t.learnEpochs(epoch.Drop(t.Epochs(), kind.DropSnapshot))
	case *record.Command_Schedule:
		result.Err = t.setSchedule(kind.Schedule)
	default:
		return false
	}
	return true
}

// Epochs returns what the shard has learned from shard 0.
func (v *View) Epochs() *pb.Epochs { return get[pb.Epochs](v, v.key(keyEpochs)) }

func (t *txn) learnEpochs(news *pb.Epochs) {
	known := t.Epochs()
	merged := epoch.Merge(known, news)
	t.put(t.key(keyEpochs), merged)
	if t.counters.Epoch = max(t.counters.Epoch, merged.Floor); t.Counters() == nil { // a new shard has no part in a snapshot that is being taken
		t.counters.Epoch = merged.Horizon
	}
	t.counters.LastKept = epoch.LastKept(merged, t.counters.Epoch)
	for _, kept := range known.GetKept() {
		if !epoch.Gone(merged, kept) {
			continue
		}
		if t.mark(t.key(keyPurge, uint64(kept))); t.Snapshot(kept).GetTime() != 0 {
			t.countSnapshots(-1, 0)
		}
		t.delete(t.key(keySnapshot, uint64(kept)))
	}
}

// Snapshot returns that of an epoch, or nil. Only shard 0 has them.
func (v *View) Snapshot(epoch uint32) *pb.Snapshot {
	return get[pb.Snapshot](v, v.key(keySnapshot, uint64(epoch)))
}

// Snapshots returns the whole ones, oldest first, and those that were only begun.
func (v *View) Snapshots() (whole, begun []*pb.Snapshot) {
	for _, snapshot := range all[pb.Snapshot](v, keySnapshot) {
		if snapshot.Time == 0 {
			begun = append(begun, snapshot)
		} else {
			whole = append(whole, snapshot)
		}
	}
	return whole, begun
}

// SnapshotNamed returns a whole one, or nil.
func (v *View) SnapshotNamed(name []byte) *pb.Snapshot {
	whole, _ := v.Snapshots()
	if i := slices.IndexFunc(whole, func(s *pb.Snapshot) bool { return bytes.Equal(s.Name, name) }); i >= 0 {
		return whole[i]
	}
	return nil
}

// CheckSnapshot says why one of that name cannot be taken.
func (v *View) CheckSnapshot(name []byte) error {
	if v.SnapshotNamed(name) != nil {
		return wire.Errorf(syscall.EEXIST, "there is a snapshot %q already: choose another name, or delete it", name)
	}
	if _, number := epoch.Keep(v.Epochs()); number == 0 {
		return wire.Errorf(syscall.ENOSPC, "the cluster has %d snapshots, and can have no more: delete one", len(v.Epochs().Kept))
	}
	return wire.CheckSnapshotName(name)
}

// beginSnapshot has every server keep what belongs to an epoch that has yet to end.
func (t *txn) beginSnapshot(snapshot *pb.Snapshot, full bool) (*pb.Snapshot, error) {
	if full {
		return nil, errFull
	}
	if err := t.CheckSnapshot(snapshot.GetName()); err != nil {
		return nil, err
	}
	var epochs *pb.Epochs
	epochs, snapshot.Epoch = epoch.Keep(t.Epochs())
	t.learnEpochs(epochs)
	t.put(t.key(keySnapshot, uint64(snapshot.Epoch)), snapshot)
	return snapshot, nil
}

// completeSnapshot is the one record by which a snapshot exists.
func (t *txn) completeSnapshot(done *pb.Snapshot) (*pb.Snapshot, error) {
	snapshot := t.Snapshot(done.GetEpoch())
	if snapshot == nil || snapshot.Time != 0 {
		return nil, wire.Again
	}
	latest := max(done.Time, t.SnapshotsDir().MtimeSetAt)
	snapshot.Time, snapshot.Taken = latest-latest%int64(time.Millisecond)+int64(time.Millisecond), done.Taken // so it can be typed
	t.put(t.key(keySnapshot, uint64(snapshot.Epoch)), snapshot)
	t.countSnapshots(1, snapshot.Time)
	t.learnEpochs(epoch.Raise(t.Epochs(), snapshot.Epoch))
	if schedule := t.schedule(snapshot.Schedule); schedule != nil {
		schedule.Last = snapshot.Taken
		t.put(t.key(keySchedule).Bytes([]byte(schedule.Name)), schedule)
	}
	return snapshot, nil
}

// SnapshotsDir returns the directory of snapshots. Its MtimeSetAt is the time of the latest that there ever was.
func (v *View) SnapshotsDir() *pb.Inode {
	if dir := get[pb.Inode](v, v.key(keySnapshots)); dir != nil {
		return dir
	}
	owner, never := v.FileSystem(), &pb.Time{}
	return &pb.Inode{Attr: &pb.Attr{
		Inode: wire.SnapshotsInode, Mode: syscall.S_IFDIR | 0o555, Links: 2, Uid: owner.GetRootUid(), Gid: owner.GetRootGid(),
		Atime: never, Mtime: never, Ctime: never, Version: 1,
	}}
}

func (t *txn) countSnapshots(step int64, latest int64) {
	dir := t.SnapshotsDir()
	attr := dir.Attr
	attr.Size, attr.Version, attr.Mtime, attr.Ctime = attr.Size+step, attr.Version+1, t.now, t.now
	attr.Links, dir.MtimeSetAt = 2+uint32(attr.Size), max(dir.MtimeSetAt, latest)
	t.put(t.key(keySnapshots), dir)
}

// Schedules returns them by name.
func (v *View) Schedules() []*pb.Schedule { return all[pb.Schedule](v, keySchedule) }

func (v *View) schedule(name string) *pb.Schedule {
	return get[pb.Schedule](v, v.key(keySchedule).Bytes([]byte(name)))
}

func (t *txn) setSchedule(wanted *pb.Schedule) error {
	key, known := t.key(keySchedule).Bytes([]byte(wanted.GetName())), t.schedule(wanted.GetName())
	if wanted.GetEvery() == 0 {
		t.delete(key)
		return nil
	}
	schedules, kept := t.Schedules(), int64(wanted.Keep)-int64(known.GetKeep())
	for _, schedule := range schedules {
		kept += int64(schedule.Keep)
	}
	switch {
	case known == nil && len(schedules) == MaxSchedules:
		return wire.Errorf(syscall.ENOSPC, "the cluster has %d schedules, and can have no more: remove one", MaxSchedules)
	case kept >= wire.MaxSnapshots:
		return wire.Errorf(syscall.EINVAL, "the schedules would keep %d snapshots: keep fewer than %d in all", kept, wire.MaxSnapshots)
	}
	t.put(key, &pb.Schedule{Name: wanted.Name, Every: wanted.Every, Keep: wanted.Keep, Last: known.GetLast()})
	return nil
}
