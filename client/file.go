package client

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"math"
	"path"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/plaitfs/plait/internal/lease"
)

// File is an open regular file. Its methods do what those of os.File do.
type File struct {
	ctx   context.Context
	under *Use
	*descriptor
}

// descriptor is what the views of a File share.
type descriptor struct {
	shared  *openFile
	options OpenOptions
	closed  atomic.Bool
	cursor  cursor
	stride  stride
	lost    atomic.Pointer[error] // what a Sync has said of writes that are gone

	evictions uint64 // its file's count when it was opened

	queued            *queued // nil unless it writes a job's file
	inTurn, leftQueue bool    // guarded by the queue's mutex

	// These are set by OpenFile.
	name                       string
	appends, syncs, unreadable bool

	position struct {
		sync.Mutex
		offset int64
	}
}

// Range is a part of a file, and the memory that its bytes come from or go to.
type Range struct {
	Offset int64
	Data   []byte
}

// WithContext returns a view of the same open file, whose calls give up when ctx ends.
func (f *File) WithContext(ctx context.Context) *File { return &File{ctx, f.under, f.descriptor} }

// Under returns a view whose reads and writes take no lease of their own. The use must be of this file, and cache
// for a read, allow writing for a write, and be Alone for an append.
func (f *File) Under(use *Use) *File { return &File{f.ctx, use, f.descriptor} }

// evicted says why the descriptor is of no more use.
func (f *File) evicted() error {
	if f.evictions != f.shared.evictions.Load() {
		return errEvicted
	}
	return nil
}

// leased runs work under a lease: the view's if it has one, and else the one that take returns.
func (f *File) leased(need lease.Need, take func() (*Use, error), work func(*Use) error) (err error) {
	use := f.under
	if use == nil {
		if use, err = take(); err != nil {
			return err
		}
		defer use.End()
	} else if use.entry != f.shared.entry || !use.Mode.Meets(need) {
		return syscall.EINVAL
	}
	if err := f.evicted(); err != nil { // of which the wait for the lease may have brought the news
		return err
	}
	return work(use)
}

func (f *File) wrap(op string, err error) error { return pathError(op, f.name, err) }

func (f *File) check(allowed bool, ranges []Range) error {
	switch {
	case f.closed.Load():
		return fs.ErrClosed
	case !allowed:
		return syscall.EBADF
	}
	for _, r := range ranges {
		if r.Offset < 0 {
			return syscall.EINVAL
		}
	}
	return cmp.Or(f.evicted(), f.ctx.Err())
}

// ReadList fills many ranges with one request to each I/O server for every 4 MiB or 4,096 pieces. It returns
// how many bytes each range got, which is fewer than it has room for only at the end of the file.
func (f *File) ReadList(ranges []Range) ([]int, error) {
	if err := f.check(!f.unreadable, ranges); err != nil {
		return nil, f.wrap("read", err)
	}
	var size int64
	_, end := bounds(ranges)
	read := func() error {
		return f.leased(lease.NeedRead, func() (*Use, error) { return f.shared.leaseToRead(f.ctx, end) }, func(use *Use) error {
			if size = use.Attr.Size; len(ranges) == 1 && !f.options.WriteThrough && f.readStridden(use, ranges[0]) {
				return nil
			}
			return f.shared.read(f.ctx, use, f.options.Thread, ranges)
		})
	}
	err := read()
	if errors.Is(err, errEvicted) && f.under == nil { // a reader has lost nothing, and goes on in the next session
		err = read()
	}
	if err != nil {
		return nil, f.wrap("read", err)
	}
	counts := make([]int, len(ranges))
	for i, r := range ranges {
		counts[i] = r.within(size)
	}
	return counts, nil
}

// ReadAt implements io.ReaderAt. The larger p is, the more servers work on it at once.
func (f *File) ReadAt(p []byte, offset int64) (int, error) {
	counts, err := f.ReadList([]Range{{offset, p}})
	if err != nil {
		return 0, err
	}
	if counts[0] < len(p) {
		err = io.EOF
	}
	return counts[0], err
}

// Read implements io.Reader.
func (f *File) Read(p []byte) (int, error) {
	f.position.Lock()
	defer f.position.Unlock()
	n, err := f.ReadAt(p, f.position.offset)
	f.position.offset += int64(n)
	if n > 0 {
		err = nil
	}
	return n, err
}

// WriteList writes many ranges, in order, with one request to each I/O server for every 4 MiB or 4,096 pieces.
// It is not atomic.
func (f *File) WriteList(ranges []Range) error {
	if err := f.check(f.options.Write, ranges); err != nil {
		return f.wrap("write", err)
	}
	_, _, err := f.write(ranges)
	return err
}

// WriteAt implements io.WriterAt.
func (f *File) WriteAt(p []byte, offset int64) (int, error) {
	ranges := []Range{{offset, p}}
	if err := f.check(f.options.Write, ranges); err != nil {
		return 0, f.wrap("write", err)
	}
	n, _, err := f.write(ranges)
	return n, err
}

// Write implements io.Writer.
func (f *File) Write(p []byte) (int, error) {
	if err := f.check(f.options.Write, nil); err != nil {
		return 0, f.wrap("write", err)
	}
	f.position.Lock()
	defer f.position.Unlock()
	offset := f.position.offset
	if f.appends {
		offset = atEnd
	}
	n, next, err := f.write([]Range{{offset, p}})
	if n > 0 {
		f.position.offset = next
	}
	return n, err
}

// Append writes p at the end of the file, with no other client's write in between, and returns where p begins.
func (f *File) Append(p []byte) (offset int64, err error) {
	if err := f.check(f.options.Write, nil); err != nil {
		return 0, f.wrap("write", err)
	}
	n, next, err := f.write([]Range{{atEnd, p}})
	return next - int64(n), err
}

func (f *File) write(ranges []Range) (n int, next int64, err error) {
	failures, err := f.shared.warnWriter(&f.cursor)
	if err != nil {
		return 0, 0, f.wrap("write", err)
	}
	if f.under == nil && f.queued != nil {
		bytes := 0
		for _, r := range ranges {
			bytes += len(r.Data)
		}
		if _, err := f.AwaitTurn(bytes); err != nil {
			return 0, 0, f.wrap("write", err)
		}
	}
	need, through := lease.NeedWrite, f.options.WriteThrough
	if len(ranges) == 1 && ranges[0].Offset == atEnd {
		need = lease.NeedAlone
	}
	err = f.leased(need, func() (*Use, error) { return f.shared.client.session.use(f.ctx, f.shared.inode, need) }, func(use *Use) (err error) {
		through = through || use.Through
		if use.grant.small && f.options.WriteThrough {
			if err := f.shared.unfold(f.ctx, use.id); err != nil {
				return err
			}
		}
		n, next, err = f.shared.write(f.ctx, use, f.options.Thread, ranges)
		return err
	})
	if err == nil && f.syncs {
		return n, next, f.Sync()
	}
	if err == nil && through {
		start, end := next-int64(n), next
		if len(ranges) > 1 {
			start, end = 0, math.MaxInt64
		}
		if err = f.shared.drain(f.ctx, start, end); err == nil {
			_, _ = f.shared.warnWriter(&f.cursor)
			_, err = f.shared.warnWriter(&cursor{atWrite: failures}) // even if another thread was warned meanwhile
		}
	}
	return n, next, f.wrap("write", err)
}

// Seek implements io.Seeker.
func (f *File) Seek(offset int64, whence int) (int64, error) {
	if err := f.check(true, nil); err != nil {
		return 0, f.wrap("seek", err)
	}
	f.position.Lock()
	defer f.position.Unlock()
	switch whence {
	case io.SeekStart:
	case io.SeekCurrent:
		offset += f.position.offset
	case io.SeekEnd:
		info, err := f.Stat()
		if err != nil {
			return 0, err
		}
		offset += info.Size()
	default:
		offset = -1
	}
	if offset < 0 {
		return 0, f.wrap("seek", syscall.EINVAL)
	}
	f.position.offset = offset
	return offset, nil
}

// Stat describes the file.
func (f *File) Stat() (fs.FileInfo, error) {
	if err := f.check(true, nil); err != nil {
		return nil, f.wrap("stat", err)
	}
	attr, err := f.shared.client.Inodes().GetAttr(f.ctx, f.shared.inode)
	if err != nil {
		return nil, f.wrap("stat", err)
	}
	return fileInfo{path.Base(f.name), attr}, nil
}

// Truncate sets the file's size.
func (f *File) Truncate(size int64) error {
	err := f.check(f.options.Write, nil)
	if err == nil {
		_, err = f.shared.client.Inodes().SetAttr(f.Guard(f.ctx), f.shared.inode, AttrChange{Size: &size})
	}
	return f.wrap("truncate", err)
}

// Flush returns once the servers have the writes so far. They are not durable yet.
// If some were lost it says so, each time until Sync has.
func (f *File) Flush() error {
	if err := f.check(true, nil); err != nil && !errors.Is(err, errEvicted) {
		return f.wrap("flush", err)
	}
	return f.wrap("flush", f.flush())
}

func (f *File) flush() error {
	if !f.options.Write {
		return nil
	}
	if err := f.shared.commit(f.ctx); err != nil {
		return err
	}
	return cmp.Or(f.shared.peekFailure(&f.cursor), f.evicted())
}

// Sync returns once the file's bytes, size and names are on the servers' disks, or says that some were lost. After EIO it
// keeps failing, so that trying again cannot pass for success.
func (f *File) Sync() error {
	err := f.check(true, nil)
	if err == nil {
		err = f.shared.commit(f.ctx)
	}
	if err == nil {
		err = f.shared.syncDeferred(f.ctx)
	}
	if err == nil {
		err = f.shared.syncAll(f.ctx, f.options.Thread)
	}
	if err == nil {
		err = cmp.Or(f.shared.takeFailure(&f.cursor), f.shared.client.session.takeBereavement(f.shared.inode), f.evicted())
	}
	if lost := f.lost.Load(); lost != nil {
		err = *lost
	} else if Errno(err) == syscall.EIO {
		f.lost.Store(&err)
	}
	return f.wrap("sync", err)
}

// Close flushes and closes the file. If the context ends first, the writes go on in the background.
func (f *File) Close() error {
	if f.closed.Swap(true) {
		return f.wrap("close", fs.ErrClosed)
	}
	defer f.shared.closed(f.options)
	f.dropStride()
	defer f.leaveQueue()
	return f.wrap("close", f.flush())
}

// Release is Close for a caller who could pass no error on: a lost write stays for the next descriptor to report.
func (f *File) Release() error {
	if f.closed.Swap(true) {
		return f.wrap("close", fs.ErrClosed)
	}
	defer f.shared.closed(f.options)
	if f.dropStride(); !f.options.Write {
		return nil
	}
	defer f.leaveQueue()
	return f.wrap("close", f.shared.commit(f.ctx))
}
