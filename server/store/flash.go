package store

import (
	"container/list"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/burst"
)

const (
	// fileOverhead is charged for each file on flash: its name, its attribute and the map of its blocks.
	fileOverhead = 4 * wire.BlockSize
	// maxResidents bounds the memory of the index. It is 16 TiB of whole segments.
	maxResidents = 1 << 18
)

// flash is the fast tier: one directory of live segments, and their index. A nil one holds nothing.
//
// A segment's file on flash is the segment. If the disk has one too, the two are durable and identical, so either can go.
// Every step keeps that true through a crash: a copy gets its name on the disk only when both are synced, and before a demoted
// segment changes, one of its files is durably removed. So the directories say where each segment is, and no record does.
//
// Locks come after those of segments, in this order: resident.mu, flash.evicting, resident.syncing, flash.mu.
type flash struct {
	*volume
	root string
	id   string
	size int64

	evicting sync.Mutex
	pacing
	demotedBytes, directBytes atomic.Uint64
	rootBytes                 atomic.Int64
	freedBytes                atomic.Int64 // since it was last trimmed

	mu struct {
		sync.Mutex
		buffer    *burst.Buffer
		speeds    *pb.Speeds
		buckets   [buckets]map[uint64]map[segmentID]*resident // by inode
		count     int
		shelves   map[shelf]*list.List // of residents, the longest unchanged first
		reserved  int64                // for a calibration
		underWay  int64                // the bytes that demotions have yet to copy
		demotions int
	}
}

type shelf struct {
	burst.Version
	demoted bool
}

func versionOf(c *pb.Checkpoint) burst.Version {
	return burst.Version{Job: c.GetJob(), Began: c.GetVersion()}
}

func (f *flash) path(id segmentID) string {
	return fmt.Sprintf("%s/%016x.%d.%d", f.root, id.inode, id.datafile, id.index)
}

func (f *flash) find(id segmentID) *resident {
	if f == nil {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.mu.buckets[id.inode%buckets][id.inode][id]
}

func (f *flash) segmentsOf(inode uint64) []segmentID {
	if f == nil {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Collect(maps.Keys(f.mu.buckets[inode%buckets][inode]))
}

func (f *flash) inodesIn(bucket uint64) []uint64 {
	if f == nil {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Collect(maps.Keys(f.mu.buckets[bucket]))
}

// undemoted returns the bytes that the disk has yet to find room for.
func (f *flash) undemoted() int64 {
	if f == nil {
		return 0
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	_, undemoted := f.mu.buffer.Used()
	return undemoted
}

// free needs f.mu. The directory and its mark take room too.
func (f *flash) free() int64 {
	used, _ := f.mu.buffer.Used()
	return f.size - fileOverhead - f.rootBytes.Load() - f.mu.reserved - used
}

// weighRoot notes how far the directory has grown. Its files have paid for that, but on ext4 it outlasts them.
func (f *flash) weighRoot() {
	var stat unix.Stat_t
	if unix.Stat(f.root, &stat) == nil {
		f.rootBytes.Store(max(stat.Blocks*512-wire.BlockSize, 0))
	}
}

// short needs f.mu.
func (f *flash) short() bool { return f.mu.buffer.Short() }

// shelve needs f.mu. It enters a resident in the index and the ledger as it is now, or with no charge takes it out.
func (f *flash) shelve(r *resident, charge int64, demoted bool) {
	account := func(bytes int64) {
		if r.demoted {
			f.mu.buffer.Account(r.version, 0, bytes)
		} else {
			f.mu.buffer.Account(r.version, bytes, 0)
		}
	}
	if from := (shelf{r.version, r.demoted}); r.place != nil {
		account(-r.charge)
		if f.mu.shelves[from].Remove(r.place); f.mu.shelves[from].Len() == 0 {
			delete(f.mu.shelves, from)
		}
	}
	if listed := r.place != nil; listed != (charge > 0) {
		f.index(r, !listed)
	}
	f.freedBytes.Add(max(r.charge-charge, 0))
	if r.charge, r.demoted, r.place = charge, demoted, nil; charge > 0 {
		to := shelf{r.version, demoted}
		if account(charge); f.mu.shelves[to] == nil {
			f.mu.shelves[to] = list.New()
		}
		r.place = f.mu.shelves[to].PushBack(r)
	}
}

func (f *flash) index(r *resident, listed bool) {
	inodes := f.mu.buckets[r.id.inode%buckets]
	if !listed {
		f.mu.count--
		if delete(inodes[r.id.inode], r.id); len(inodes[r.id.inode]) == 0 {
			delete(inodes, r.id.inode)
		}
		return
	}
	if f.mu.count++; inodes[r.id.inode] == nil {
		inodes[r.id.inode] = map[segmentID]*resident{}
	}
	inodes[r.id.inode][r.id] = r
}

// claim raises a resident's charge, and reports whether there was room. Its caller has locked it, and it is not demoted.
func (f *flash) claim(r *resident, charge int64) bool {
	f.mu.Lock()
	warmest := burst.Latest
	if f.mu.buffer.Class(r.version) == burst.Jobless { // which makes room at the cost of its like alone
		warmest = burst.Jobless
	}
	f.mu.Unlock()
	return f.makeRoom(warmest, func() bool {
		fits := charge <= r.charge || charge-r.charge <= f.free() && (r.place != nil || f.mu.count < maxResidents)
		if fits {
			r.changedAt = time.Now()
			f.shelve(r, charge, false)
		}
		return fits
	})
}

// makeRoom evicts what is demoted, from the coldest up to a class, until take succeeds. It calls that with f.mu held.
func (f *flash) makeRoom(warmest burst.Class, take func() bool) bool {
	f.mu.Lock()
	taken := take()
	if f.mu.Unlock(); taken {
		return true
	}
	f.evicting.Lock()
	defer f.evicting.Unlock()
	for {
		f.mu.Lock()
		var victim *resident
		if taken = take(); !taken {
			victim = f.lockVictim(func(class burst.Class) bool { return class <= warmest })
		}
		if f.mu.Unlock(); victim == nil {
			return taken
		}
		err := victim.evict()
		if victim.mu.Unlock(); err != nil {
			return false
		}
	}
}

// lockVictim needs f.mu. It passes over a resident that is in use, whose user may be waiting for room itself.
func (f *flash) lockVictim(may func(burst.Class) bool) *resident {
	for _, held := range f.mu.buffer.Coldest() {
		if held.Demoted == 0 || !may(f.mu.buffer.Class(held.Version)) {
			continue
		}
		for e := f.mu.shelves[shelf{held.Version, true}].Front(); e != nil; e = e.Next() {
			if r := e.Value.(*resident); r.mu.TryLock() {
				return r
			}
		}
	}
	return nil
}

// describe returns nil for a server without flash.
func (f *flash) describe() *pb.Flash {
	if f == nil {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	b := f.mu.buffer
	used, undemoted := b.Used()
	return &pb.Flash{
		Size: uint64(f.size), Used: uint64(used), Undemoted: uint64(undemoted), Speeds: f.mu.speeds,
		DemotedBytes: f.demotedBytes.Load(), DirectBytes: f.directBytes.Load(),
		Pattern: uint32(b.Plan().Pattern), Threshold: uint64(b.Plan().Threshold), Demand: uint64(b.Load().Demand), Written: uint64(b.Written(time.Now())),
	}
}
