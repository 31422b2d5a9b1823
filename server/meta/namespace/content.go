package namespace

import (
	"cmp"
	"math"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// sparseBlocks is the most that a file can count without passing for dense.
func sparseBlocks(size int64) int64 { return max(posix.BlocksFor(size)-posix.OneBlock, 0) }

// Overlay brings an inode up to date, in memory, with what the I/O servers hold of it.
func Overlay(inode *pb.Inode, tally *pb.Tally) {
	if tally == nil {
		return
	}
	attr := inode.Attr
	attr.Size, attr.Blocks = max(attr.Size, tally.End), tally.Blocks
	if tally.WrittenAt > inode.MtimeSetAt {
		attr.Mtime = pb.NewTime(time.Unix(0, tally.WrittenAt))
		attr.Ctime = posix.Later(attr.Ctime, attr.Mtime)
	}
}

// commit records confirmed writes. If the file is shared, the tally speaks for its other writers.
func (t *txn) commit(change *pb.Commit, shared bool) (*pb.Inode, error) {
	inode, err := t.load(change.GetInode())
	if err != nil {
		return nil, err
	}
	if !posix.IsRegular(inode) || change.End < 0 {
		return nil, syscall.EINVAL
	}
	attr := inode.Attr
	if change.TruncateGeneration != attr.TruncateGeneration {
		return inode, nil
	}
	dense := posix.Dense(attr) && !change.Gaps
	attr.Size = max(attr.Size, change.End)
	switch {
	case inode.Small: // whose writes have counted themselves
	case change.Tally != nil:
		attr.Blocks = change.Tally.Blocks
	case dense || (change.End > 0 && attr.Size <= wire.BlockSize):
		attr.Blocks = max(attr.Blocks, posix.BlocksFor(attr.Size))
	default:
		// Not 0 after a write: archivers take such a file for one hole, and do not read it.
		attr.Blocks = min(max(attr.Blocks, min(change.End, 1)*posix.OneBlock), sparseBlocks(attr.Size))
	}
	t.counters.Clock = max(t.counters.Clock, change.Tally.GetWrittenAt()) // which is on shard 0's clock
	if shared {
		Overlay(inode, change.Tally)
	}
	if change.Mtime != nil || !shared {
		t.setMtime(inode, cmp.Or(change.Mtime, t.now))
		attr.Ctime = posix.Later(attr.Ctime, attr.Mtime) // which the client has shown already
	}
	t.store(inode)
	return inode, nil
}

// truncate sets the size and notes what the I/O servers must cut. Nobody is granted the new generation until
// they all have, so it can be merged with a pending task: the deeper cut and the hole.
func (t *txn) truncate(inode *pb.Inode, size int64) {
	attr := inode.Attr
	if posix.Dense(attr) { // either is an estimate, until the I/O servers confirm
		attr.Blocks = min(attr.Blocks, posix.BlocksFor(size))
	} else {
		attr.Blocks = min(attr.Blocks, sparseBlocks(size))
	}
	attr.Size = size
	t.orderCut(inode, size)
}

func (t *txn) orderCut(inode *pb.Inode, size int64) {
	attr := inode.Attr
	attr.TruncateGeneration++
	task := cmp.Or(t.Truncation(attr.Inode), &pb.Truncation{Inode: attr.Inode, Size: size})
	task.Size, task.Generation, task.Epoch = min(task.Size, size), attr.TruncateGeneration, MomentOf(t.counters, inode).Pack()
	t.put(t.key(keyTruncation, attr.Inode), task)
}

func (t *txn) truncated(done *pb.Truncation) {
	task := t.Truncation(done.GetInode())
	if task == nil || task.Generation != done.Generation {
		return
	}
	t.delete(t.key(keyTruncation, task.Inode))
	if inode, err := t.Inode(task.Inode); err == nil && !inode.Small {
		inode.Attr.Blocks = done.Blocks
		t.store(inode)
	}
}

// CheckAllocate says why fallocate would refuse the change, so that no room is reserved for it.
func CheckAllocate(inode *pb.Inode, change *pb.Allocate) error {
	if change.GetOffset() < 0 || change.GetLength() <= 0 {
		return syscall.EINVAL
	}
	switch change.Mode {
	case 0, unix.FALLOC_FL_KEEP_SIZE, unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE,
		unix.FALLOC_FL_ZERO_RANGE, unix.FALLOC_FL_ZERO_RANGE | unix.FALLOC_FL_KEEP_SIZE:
	default:
		return syscall.EOPNOTSUPP
	}
	switch {
	case posix.IsDir(inode):
		return syscall.EISDIR
	case posix.Type(inode) == syscall.S_IFIFO:
		return syscall.ESPIPE
	case !posix.IsRegular(inode):
		return syscall.ENODEV
	case inode.Small:
		return errSmall
	case change.Length > math.MaxInt64-change.Offset:
		return syscall.EFBIG
	}
	return nil
}

func (t *txn) allocate(change *pb.Allocate) (*pb.Inode, error) {
	inode, err := t.load(change.GetInode())
	if err != nil {
		return nil, err
	}
	if err := CheckAllocate(inode, change); err != nil {
		return nil, err
	}
	if t.Truncation(change.Inode) != nil {
		return nil, wire.Errorf(syscall.EBUSY, "the I/O servers have yet to confirm a truncation of the file")
	}
	attr := inode.Attr
	if change.Blocks != nil {
		attr.Blocks = *change.Blocks
		t.delete(t.key(keyReservation, change.Inode))
	}
	if change.Mode&unix.FALLOC_FL_KEEP_SIZE == 0 {
		attr.Size = max(attr.Size, change.Offset+change.Length)
	}
	if change.Mode&(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0 {
		attr.TruncateGeneration++
		t.put(t.key(keyTruncation, change.Inode), &pb.Truncation{
			Inode: change.Inode, Generation: attr.TruncateGeneration, Size: math.MaxInt64, Epoch: MomentOf(t.counters, inode).Pack(),
			Hole: &pb.Range{Offset: change.Offset, Length: change.Length}, KeepRoom: change.Mode&unix.FALLOC_FL_ZERO_RANGE != 0,
		})
	}
	t.setMtime(inode, t.now) // in every mode, as on ext4
	t.save(inode)
	return inode, nil
}
