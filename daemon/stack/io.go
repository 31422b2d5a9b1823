package stack

import (
	"errors"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

func (fs *fileSystem) readFrom(h *handle, file spot, into []byte, offset int64, direct bool) (done int, err error) {
	n := h.node
	if !direct {
		if err := n.freshen(file, ofPages); err != nil {
			return 0, err
		}
		n.filling.RLock()
		defer n.filling.RUnlock()
	}
	done, err = unix.Pread(file.fd, into, offset)
	for more := done; !direct && err == nil && more > 0 && done < len(into); done += more { // a short read may have met an error
		more, err = unix.Pread(file.fd, into[done:], offset+int64(done))
	}
	if direct && err == nil && done < len(into) { // the size matters only to a read that meets it
		if err = n.freshen(file, ofSize); err == nil {
			done, err = unix.Pread(file.fd, into, offset)
		}
	}
	if err != nil {
		return 0, err
	}
	fs.lowers.all[file.mount].read.Add(uint64(done))
	fs.dataBytes.Add(uint64(done))
	return done, nil
}

// read goes home if another mount cannot serve: it is dead, the file removed, or it has not heard that another machine has grown
// the file. The kernel has the home's size, and would fill a short read up with zeros.
func (fs *fileSystem) read(h *handle, mount int, into []byte, offset int64, direct bool) (int, error) {
	if mount != h.home.mount && h.node.settled.Load() == 0 {
		if file := fs.fileOn(h, mount); file != nowhere {
			done, err := fs.readFrom(h, file, into, offset, direct)
			if err == nil && (done == len(into) || !reaches(h.home, offset+int64(done)+1)) {
				return done, nil
			}
			fs.lowers.died(mount, err)
		}
	}
	return fs.readFrom(h, h.home, into, offset, direct)
}

func (fs *fileSystem) directMount(h *handle, reads bool) int {
	if fs.policy.TakesTurns(reads) {
		return fs.lowers.nextTurn()
	}
	return h.own
}

// readBuffered takes turns by offset, so that each byte is cached by one mount.
func (fs *fileSystem) readBuffered(h *handle, into []byte, offset int64) (done int, err error) {
	if !fs.policy.TakesTurns(true) {
		return fs.read(h, h.own, into, offset, false)
	}
	for done < len(into) {
		at := offset + int64(done)
		part := into[done:min(len(into), done+turnSize-int(at%turnSize))]
		count, err := fs.read(h, (h.home.mount+int(at/turnSize))%fs.lowers.count(), part, at, false)
		if done += count; err != nil || count < len(part) {
			return done, err
		}
	}
	return done, nil
}

func (fs *fileSystem) Read(_ <-chan struct{}, in *fuse.ReadIn, into []byte) (fuse.ReadResult, fuse.Status) {
	var done int
	status := fs.call("read", func() (err error) {
		if h := fs.handle(in.Fh); h.direct() {
			done, err = fs.read(h, fs.directMount(h, true), into[:in.Size], int64(in.Offset), true)
		} else {
			done, err = fs.readBuffered(h, into[:in.Size], int64(in.Offset))
		}
		return err
	})
	if !status.Ok() { // go-fuse takes a result for success
		return nil, status
	}
	return fuse.ReadResultData(into[:done]), status
}

func (fs *fileSystem) writeTo(file spot, data []byte, offset int64, flags int) (int, error) {
	done, err := unix.Pwritev2(file.fd, [][]byte{data}, offset, flags)
	if err != nil {
		return 0, err
	}
	fs.lowers.all[file.mount].written.Add(uint64(done))
	fs.dataBytes.Add(uint64(done))
	return done, nil
}

var errForHome = errors.New("the write must go home")

func reaches(file spot, end int64) bool {
	var stat unix.Statx_t
	return unix.Statx(file.fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_SIZE, &stat) == nil && int64(stat.Size) >= end
}

// writeAstray sends a write that grows the file home: after a failure FUSE cuts the file back to the size that it knew,
// and others' writes with it.
func (fs *fileSystem) writeAstray(h *handle, data []byte, offset int64) (int, error) {
	n, end := h.node, offset+int64(len(data))
	if n.settled.Load() > 0 || !reaches(h.home, end) {
		return 0, errForHome
	}
	file := fs.fileOn(h, fs.directMount(h, false))
	n.straying.RLock()
	defer n.straying.RUnlock()
	if file == nowhere || n.settled.Load() > 0 || !reaches(h.home, end) {
		return 0, errForHome
	}
	wanted := ofAttributes
	if !reaches(file, end) {
		wanted = ofSize
	}
	if err := n.freshen(file, wanted); err != nil || !reaches(file, end) {
		fs.lowers.died(file.mount, err)
		return 0, errForHome
	}
	done, err := fs.writeTo(file, data, offset, 0)
	if n.outdate(file.mount, ofSize, ofPages); errors.Is(err, unix.ESTALE) || errors.Is(err, unix.ENOENT) || fs.lowers.died(file.mount, err) {
		return 0, errForHome
	}
	return done, err
}

// awaitEarlierPieces orders those of a direct append, which come side by side. None may come, if another machine has cut the file.
func (n *node) awaitEarlierPieces(home spot, offset int64) (done func()) {
	for idle := 0; idle < 1000 && !reaches(home, offset); idle++ {
		if time.Sleep(time.Millisecond); n.appending.Load() > 0 {
			idle = 0
		}
	}
	n.appending.Add(1)
	return func() { n.appending.Add(-1) }
}

func (fs *fileSystem) write(h *handle, in *fuse.WriteIn, data []byte) (done int, err error) {
	n, file, flags := h.node, h.home, 0
	ofMapping := in.WriteFlags&fuse.WRITE_CACHE != 0
	direct := h.direct() && in.Flags&unix.O_DIRECT != 0 && !ofMapping
	if in.Flags&unix.O_APPEND != 0 && !ofMapping {
		if flags = unix.RWF_APPEND; in.Flags&unix.O_DIRECT != 0 {
			defer n.awaitEarlierPieces(file, int64(in.Offset))()
		}
	}
	if direct && flags == 0 {
		if done, err = fs.writeAstray(h, data, int64(in.Offset)); !errors.Is(err, errForHome) {
			return done, err
		}
		n.moveIn()
		defer n.moveOut(file.mount)
	} else if h.settle(); !direct {
		if file, err = h.bufferedFile(); err != nil {
			return 0, err
		}
	}
	if err := n.freshen(file, ofPages); err != nil {
		return 0, err
	}
	return fs.writeTo(file, data, int64(in.Offset), flags)
}

func (fs *fileSystem) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	var done int
	status := fs.call("write", func() (err error) {
		done, err = fs.write(fs.handle(in.Fh), in, data)
		return err
	})
	return uint32(done), status
}

// Fsync needs only the home: what was written through other mounts has reached the server.
func (fs *fileSystem) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	const onlyData = 1
	return fs.call("fsync", func() error {
		if in.FsyncFlags&onlyData != 0 {
			return unix.Fdatasync(fs.handle(in.Fh).home.fd)
		}
		return unix.Fsync(fs.handle(in.Fh).home.fd)
	})
}

func (fs *fileSystem) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	return fs.call("fallocate", func() error {
		h := fs.handle(in.Fh)
		h.node.moveIn()
		defer h.node.moveOut(h.home.mount)
		if err := h.node.freshen(h.home, ofPages); err != nil {
			return err
		}
		return unix.Fallocate(h.home.fd, in.Mode, int64(in.Offset), int64(in.Length))
	})
}

func (fs *fileSystem) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	return fs.call("lseek", func() error {
		h := fs.handle(in.Fh)
		if err := h.node.freshen(h.home, ofSize); err != nil {
			return err
		}
		offset, err := unix.Seek(h.home.fd, int64(in.Offset), int(in.Whence))
		out.Offset = uint64(offset)
		return err
	})
}
