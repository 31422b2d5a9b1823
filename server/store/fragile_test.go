package store

import (
	"crypto/rand"
	"errors"
	"maps"
	mathrand "math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"
)

const pageSize = 4096

// chooser says whether an unsynced change survives: a page at that offset of its file, or else (-1) a name, size or attribute.
type chooser func(offset int64) bool

func keepNothing(int64) bool { return false }

func keepAtRandom(seed uint64) chooser {
	random := mathrand.New(mathrand.NewPCG(seed, 0))
	return func(int64) bool { return random.IntN(2) == 0 }
}

// contents is one state of a file. Its pages are never changed in place.
type contents struct {
	pages    map[int64][]byte
	size     int64
	identity []byte
}

func (c contents) clone() contents {
	c.pages = maps.Clone(c.pages)
	return c
}

// node is a file or a directory.
type node struct {
	isDir       bool
	now, synced contents
	lost        map[int64][]byte // pages that a failed sync left in the cache alone
}

// fragileDisk keeps real files, and beside them a model of which changes have been synced.
type fragileDisk struct {
	localDisk
	root      string
	catalog   *vfs.MemFS
	fastSize  int64 // of the server that it is for
	pageCache []byte
	available atomic.Uint64
	openFiles atomic.Int64
	before    atomic.Pointer[func(call string) error] // may fail the call, or stall it

	mu          sync.Mutex
	now, synced map[string]*node  // by path
	renamed     map[string]string // the former paths, by the present ones
}

func newFragileDisk(root string) *fragileDisk {
	d := &fragileDisk{root: root, catalog: vfs.NewCrashableMem(), pageCache: []byte(rand.Text())}
	d.now, d.synced, d.renamed = map[string]*node{}, map[string]*node{}, map[string]string{}
	d.available.Store(1 << 40)
	d.intercept(func(string) error { return nil })
	return d
}

func (d *fragileDisk) intercept(before func(call string) error) { d.before.Store(&before) }

// failNext fails the next call of one kind.
func (d *fragileDisk) failNext(call string, err error) {
	var failed atomic.Bool
	d.intercept(func(made string) error {
		if made == call && !failed.Swap(true) {
			return err
		}
		return nil
	})
}

func (d *fragileDisk) step(call string, do func() error) error {
	if err := (*d.before.Load())(call); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return do()
}

func (d *fragileDisk) PageCache(string) []byte { return d.pageCache }

func (d *fragileDisk) Space(string) (unix.Statfs_t, error) {
	return unix.Statfs_t{Frsize: 1, Blocks: 1 << 41, Bfree: d.available.Load(), Bavail: d.available.Load()}, nil
}

func (d *fragileDisk) Open(path string, flags int) (opened file, err error) {
	err = d.step("open", func() error {
		f, err := d.localDisk.Open(path, flags)
		if err != nil {
			return err
		}
		if d.now[path] == nil {
			d.now[path] = &node{now: contents{pages: map[int64][]byte{}}}
		}
		d.openFiles.Add(1)
		opened = &fragileFile{f, d, d.now[path]}
		return nil
	})
	return opened, err
}

func (d *fragileDisk) Mkdir(path string) error {
	return d.step("mkdir", func() error {
		d.now[path] = &node{isDir: true}
		return d.localDisk.Mkdir(path)
	})
}

func (d *fragileDisk) RemoveAll(path string) error {
	return d.step("remove", func() error {
		maps.DeleteFunc(d.now, func(name string, _ *node) bool { return name == path || strings.HasPrefix(name, path+"/") })
		return d.localDisk.RemoveAll(path)
	})
}

func (d *fragileDisk) Rename(from, to string) error {
	return d.step("rename", func() error {
		d.now[to], d.renamed[to] = d.now[from], from
		delete(d.now, from)
		return d.localDisk.Rename(from, to)
	})
}

func (d *fragileDisk) SyncDir(path string) error {
	return d.step("sync dir", func() error {
		maps.DeleteFunc(d.synced, func(name string, _ *node) bool { return filepath.Dir(name) == path })
		for name, n := range d.now {
			if filepath.Dir(name) == path {
				d.synced[name] = n
			}
		}
		if path != d.root && d.now[path] == nil {
			return os.ErrNotExist
		}
		return nil
	})
}

// SyncAll takes each directory in the root for a file system of its own.
func (d *fragileDisk) SyncAll(path string) error {
	within := func(name string, _ *node) bool { return strings.HasPrefix(name+"/", path+"/") }
	return d.step("sync all", func() error {
		maps.DeleteFunc(d.synced, within)
		for name, n := range d.now {
			if within(name, n) {
				d.synced[name], n.synced = n, n.now.clone()
			}
		}
		return nil
	})
}

type fragileFile struct {
	file
	disk *fragileDisk
	node *node
}

// note copies the pages of a range into the model.
func (f *fragileFile) note(start, end int64) error {
	for offset := start / pageSize * pageSize; offset < end; offset += pageSize {
		delete(f.node.lost, offset)
		f.node.now.pages[offset] = make([]byte, pageSize)
		if err := readPadded(f.file, f.node.now.pages[offset], offset); err != nil {
			return err
		}
	}
	return nil
}

func (f *fragileFile) WriteAt(p []byte, offset int64) (n int, err error) {
	call := "write data"
	if offset < tableSize {
		call = "write table"
	}
	err = f.disk.step(call, func() (err error) {
		n, err = f.file.WriteAt(p, offset)
		f.node.now.size = max(f.node.now.size, offset+int64(n))
		return errors.Join(err, f.note(offset, offset+int64(n)))
	})
	return n, err
}

func (f *fragileFile) Clone(file, int64, int64) error { return errors.ErrUnsupported }

func (f *fragileFile) Truncate(size int64) error {
	return f.disk.step("truncate", func() error {
		f.node.now.size = size
		maps.DeleteFunc(f.node.now.pages, func(offset int64, _ []byte) bool { return offset >= size })
		return errors.Join(f.file.Truncate(size), f.note(size, size))
	})
}

func (f *fragileFile) Allocate(offset, length int64) error {
	return f.disk.step("allocate", func() error {
		f.node.now.size = max(f.node.now.size, offset+length)
		return f.file.Allocate(offset, length)
	})
}

func (f *fragileFile) Punch(offset, length int64) error {
	return f.disk.step("punch", func() error {
		maps.DeleteFunc(f.node.now.pages, func(page int64, _ []byte) bool { return page >= offset && page < offset+length })
		return f.file.Punch(offset, length)
	})
}

func (f *fragileFile) SetIdentity(value []byte) error {
	return f.disk.step("set identity", func() error {
		f.node.now.identity = value
		return f.file.SetIdentity(value)
	})
}

// sync fails as Linux does: the dirty pages count as clean from then on, so no later sync writes them.
func (f *fragileFile) sync(rest func()) error {
	n := f.node
	err := f.disk.step("sync", func() error {
		pages := maps.Clone(n.now.pages)
		for offset := range n.lost {
			pages[offset] = n.synced.pages[offset]
		}
		n.synced.pages, n.synced.size = pages, n.now.size
		rest()
		return nil
	})
	if err != nil {
		f.disk.mu.Lock()
		defer f.disk.mu.Unlock()
		n.lost = maps.Clone(n.now.pages)
	}
	return err
}

func (f *fragileFile) Sync() error {
	return f.sync(func() { f.node.synced.identity = f.node.now.identity })
}

func (f *fragileFile) SyncData() error { return f.sync(func() {}) }

func (f *fragileFile) AwaitWriteback(int64, int64) error {
	return f.disk.step("await writeback", func() error { return nil })
}

func (f *fragileFile) DropCache() {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	n := f.node
	for offset := range n.lost {
		n.now.pages[offset] = make([]byte, pageSize)
		copy(n.now.pages[offset], n.synced.pages[offset])
		if _, err := f.file.WriteAt(n.now.pages[offset][:max(0, min(pageSize, n.now.size-offset))], offset); err != nil {
			panic(err)
		}
	}
	n.lost = nil
}

func (f *fragileFile) Close() error {
	f.disk.openFiles.Add(-1)
	return f.file.Close()
}

// image is what a loss of power left.
type image struct {
	root     string
	nodes    map[string]*node
	catalog  *vfs.MemFS
	fastSize int64
}

func unionOfKeys[K int64 | string, V any](a, b map[K]V) []K {
	keys := slices.AppendSeq(slices.Collect(maps.Keys(a)), maps.Keys(b))
	slices.Sort(keys)
	return slices.Compact(keys)
}

func choose[T any](keep bool, now, synced T) T {
	if keep {
		return now
	}
	return synced
}

func (d *fragileDisk) image(keep chooser) image {
	d.mu.Lock()
	defer d.mu.Unlock()
	unsynced := vfs.CrashCloneCfg{UnsyncedDataPercent: choose(keep(-1), 100, 0), RNG: mathrand.New(mathrand.NewPCG(0, 0))}
	left := image{d.root, map[string]*node{}, d.catalog.CrashClone(unsynced), d.fastSize}
	survives := map[string]bool{}
	for _, path := range unionOfKeys(d.now, d.synced) {
		if survives[path] = keep(-1); d.renamed[path] != "" && d.synced[path] == nil { // a rename is atomic, and its old name sorts first
			survives[path] = survives[d.renamed[path]]
		}
		n := choose(survives[path], d.now[path], d.synced[path])
		if parent := filepath.Dir(path); n == nil || parent != d.root && left.nodes[parent] == nil {
			continue
		}
		if n.isDir {
			left.nodes[path] = n
			continue
		}
		kept := contents{map[int64][]byte{}, choose(keep(-1), n.now.size, n.synced.size), choose(keep(-1), n.now.identity, n.synced.identity)}
		for _, offset := range unionOfKeys(n.now.pages, n.synced.pages) {
			kept.pages[offset] = choose(keep(offset), n.now.pages[offset], n.synced.pages[offset])
		}
		left.nodes[path] = &node{now: kept}
	}
	return left
}

// restore puts the image in the place of the disk that it was taken from, whose server has ended.
func (i image) restore(t tester) *fragileDisk {
	must(t, os.RemoveAll(filepath.Join(i.root, "data")))
	must(t, os.RemoveAll(filepath.Join(i.root, "fast")))
	d := newFragileDisk(i.root)
	d.catalog, d.fastSize = i.catalog, i.fastSize
	for _, path := range slices.Sorted(maps.Keys(i.nodes)) {
		n := i.nodes[path]
		if n.isDir {
			must(t, d.Mkdir(path))
			continue
		}
		f, err := d.Open(path, os.O_CREATE)
		must(t, err)
		for offset, page := range n.now.pages {
			_, err = f.WriteAt(page, offset)
			must(t, err)
		}
		if n.now.identity != nil {
			must(t, f.SetIdentity(n.now.identity))
		}
		must(t, errors.Join(f.Truncate(n.now.size), f.Close()))
	}
	must(t, d.SyncAll(i.root))
	return d
}
