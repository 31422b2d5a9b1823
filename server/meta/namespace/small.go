package namespace

import (
	"syscall"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// A small file's bytes are a record beside its inode, so that a stat does not read them. They are what counts for as long as
// the inode says that it is small, whatever an unfolding that did not end has left on the I/O servers.

var errSmall = wire.Errorf(syscall.EINVAL, "the file is small, and must be moved to the I/O servers first")

// Bytes returns those of any small file that a client can name.
func (v *View) Bytes(number uint64) []byte {
	then := v
	if wire.Slot(number) != 0 {
		then = v.At(v.EpochOf(number))
		defer func() { v.note(then.err) }()
	}
	return version[record.Bytes](then, then.key(keyBytes, wire.Live(number))).GetData()
}

func (t *txn) loadBytes(inode *pb.Inode) []byte {
	if t.journal != nil {
		if content, changed := t.journal.bytes[inode.Attr.Inode]; changed {
			return content
		}
	}
	if inode.Attr.Blocks == 0 {
		return nil
	}
	return t.Bytes(inode.Attr.Inode)
}

func (t *txn) putBytes(number uint64, content []byte) {
	if t.journal != nil {
		t.journal.bytes[number] = content
		return
	}
	key := t.key(keyBytes, number)
	if t.counters.LastKept != 0 {
		t.preserve(key, get[record.Bytes](t.View, key))
	}
	if len(content) == 0 {
		t.delete(key)
	} else {
		t.put(key, &record.Bytes{Epoch: t.counters.Epoch, Data: content})
	}
}

// dropBytes ends a file's being small. The caller stores the inode.
func (t *txn) dropBytes(inode *pb.Inode) {
	if inode.Small {
		t.putBytes(inode.Attr.Inode, nil)
		inode.Small, inode.Striping = false, nil
	}
}

func (t *txn) loadSmall(number uint64) (*pb.Inode, error) {
	inode, err := t.load(number)
	if err == nil && !inode.Small {
		err = syscall.EINVAL
	}
	return inode, err
}

func (t *txn) writeSmall(change *pb.Write) error {
	inode, err := t.loadSmall(change.GetInode())
	if err != nil {
		return err
	}
	if !posix.StaysSmall(inode.Attr, change.Offset, len(change.Data), wire.MaxSmall) {
		return syscall.EFBIG
	}
	t.putBytes(change.Inode, posix.Patch(t.loadBytes(inode), change.Offset, change.Data))
	posix.Extend(inode.Attr, change.Offset+int64(len(change.Data)))
	t.setMtime(inode, t.now)
	t.save(inode)
	return nil
}

func (t *txn) cutSmall(inode *pb.Inode, size int64) {
	attr := inode.Attr
	if content := t.loadBytes(inode); size < int64(len(content)) {
		t.putBytes(attr.Inode, content[:size])
	}
	attr.Size, attr.Blocks = size, min(attr.Blocks, posix.BlocksFor(size))
	if inode.Layout == nil {
		attr.TruncateGeneration++
	} else { // so that the next unfolding overwrites all that the last has left
		t.orderCut(inode, size)
	}
}

func (t *txn) placeSmall(inode *pb.Inode) *pb.Layout {
	placed, err := t.place(t.sharedMap(), inode.Attr.Inode, inode.Striping)
	if err != nil {
		return nowhere()
	}
	return placed
}

func (t *txn) unfold(change *pb.Unfold) error {
	inode, err := t.loadSmall(change.GetInode())
	switch {
	case err != nil:
		return err
	case change.Done && inode.Layout == nil:
		return syscall.EINVAL
	case change.Done:
		t.dropBytes(inode)
	case inode.Layout == nil:
		t.setLayout(inode, t.placeSmall(inode))
	default:
		next := proto.CloneOf(inode.Layout)
		layout.Soil(next)
		t.setLayout(inode, next)
	}
	t.store(inode)
	return nil
}
