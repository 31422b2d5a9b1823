package client

import (
	"io/fs"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// Attr is an inode's attributes. It is what Sys returns for an [fs.FileInfo] of this package.
type Attr struct {
	Inode               uint64
	Mode                uint32 // as in stat(2), with the type
	Links               uint32
	UID, GID            uint32
	Device              uint32
	Size                int64 // of a directory: its count of entries
	Blocks              int64 // of 512 bytes, without holes
	Atime, Mtime, Ctime time.Time
	Version             uint64 // grows with every change
	TruncateGeneration  uint32 // grows with every truncation
}

func newAttr(a *pb.Attr) Attr {
	return Attr{
		Inode: a.GetInode(), Mode: a.GetMode(), Links: a.GetLinks(), UID: a.GetUid(), GID: a.GetGid(), Device: a.GetDevice(),
		Size: a.GetSize(), Blocks: a.GetBlocks(),
		Atime: a.GetAtime().AsTime(), Mtime: a.GetMtime().AsTime(), Ctime: a.GetCtime().AsTime(),
		Version: a.GetVersion(), TruncateGeneration: a.GetTruncateGeneration(),
	}
}

// blocksIn returns what the blocks that hold the bytes from start up to end add to Attr.Blocks.
func blocksIn(start, end int64) int64 {
	if end <= start {
		return 0
	}
	return ((end-1)/wire.BlockSize - start/wire.BlockSize + 1) * (wire.BlockSize / 512)
}

func (a Attr) isDir() bool     { return a.Mode&syscall.S_IFMT == syscall.S_IFDIR }
func (a Attr) isSymlink() bool { return a.Mode&syscall.S_IFMT == syscall.S_IFLNK }

var (
	fileTypes = map[uint32]fs.FileMode{
		syscall.S_IFDIR: fs.ModeDir, syscall.S_IFLNK: fs.ModeSymlink, syscall.S_IFIFO: fs.ModeNamedPipe,
		syscall.S_IFSOCK: fs.ModeSocket, syscall.S_IFBLK: fs.ModeDevice, syscall.S_IFCHR: fs.ModeDevice | fs.ModeCharDevice,
	}
	specialBits = map[uint32]fs.FileMode{syscall.S_ISUID: fs.ModeSetuid, syscall.S_ISGID: fs.ModeSetgid, syscall.S_ISVTX: fs.ModeSticky}
)

// permissions converts the bits of a mode that chmod sets.
func permissions(mode fs.FileMode) uint32 {
	bits := uint32(mode.Perm())
	for bit, flag := range specialBits {
		if mode&flag != 0 {
			bits |= bit
		}
	}
	return bits
}

type fileInfo struct {
	name string
	attr Attr
}

func (i fileInfo) Name() string       { return i.name }
func (i fileInfo) Size() int64        { return i.attr.Size }
func (i fileInfo) ModTime() time.Time { return i.attr.Mtime }
func (i fileInfo) IsDir() bool        { return i.attr.isDir() }
func (i fileInfo) Sys() any           { return i.attr }

func (i fileInfo) Mode() fs.FileMode {
	mode := fs.FileMode(i.attr.Mode).Perm() | fileTypes[i.attr.Mode&syscall.S_IFMT]
	for bit, flag := range specialBits {
		if i.attr.Mode&bit != 0 {
			mode |= flag
		}
	}
	return mode
}
