package wire

import (
	"bytes"
	"syscall"
)

// In a snapshot an inode goes by another number, whose top bits are the snapshot's slot. So kernels, leases and locks
// tell it from the live file without knowing of snapshots.
const (
	slotShift = 54
	slots     = 1022

	// MaxSnapshots leaves some slots free, so that one is not soon used again.
	MaxSnapshots = 1000
	// SnapshotsInode is the directory of snapshots, which has the name SnapshotsName in the root.
	SnapshotsInode = (slots+1)<<slotShift | RootInode
	SnapshotsName  = ".snapshots"
)

// ErrReadOnly refuses a change of the past.
var ErrReadOnly = Errorf(syscall.EROFS, "snapshots are read-only")

// Slot returns that of an inode's snapshot, or 0 for a live one.
func Slot(inode uint64) uint32 { return uint32(inode >> slotShift) }

// SlotOf returns the slot of the snapshot that ended an epoch. No two snapshots have the same.
func SlotOf(epoch uint32) uint32 { return epoch%slots + 1 }

// Live returns the number that an inode has outside snapshots.
func Live(inode uint64) uint64 { return inode & (1<<slotShift - 1) }

// InSnapshot returns the number that a live inode has in a snapshot.
func InSnapshot(inode uint64, epoch uint32) uint64 { return uint64(SlotOf(epoch))<<slotShift | inode }

// CheckSnapshotName says why a snapshot cannot be called so.
func CheckSnapshotName(name []byte) error {
	switch {
	case len(name) == 0:
		return Errorf(syscall.EINVAL, "a snapshot's name cannot be empty: give it one")
	case len(name) > MaxName:
		return Errorf(syscall.ENAMETOOLONG, "a snapshot's name is too long at %d bytes: use at most %d", len(name), MaxName)
	case bytes.ContainsAny(name, "/\x00") || string(name) == "." || string(name) == "..":
		return Errorf(syscall.EINVAL, "%q cannot name a snapshot, which is a directory: use no slash, and neither . nor ..", name)
	}
	return nil
}

// Moment says when a change of a file's data is made. It comes with the change, so all copies keep the same past.
type Moment struct {
	Epoch uint32
	Kept  uint32 // the epoch of the latest snapshot that may have the file, or 0
}

// Pack returns the form that it has in an Access.
func (m Moment) Pack() uint64 { return uint64(m.Kept)<<32 | uint64(m.Epoch) }

// MomentOf is the reverse of Pack.
func MomentOf(packed uint64) Moment { return Moment{Epoch: uint32(packed), Kept: uint32(packed >> 32)} }
