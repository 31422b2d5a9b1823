package store

import (
	"bytes"
	"cmp"
	"container/list"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/server/burst"
	"github.com/plaitfs/plait/server/record"
)

// MinFastSize is the least that a fast tier can have.
const MinFastSize = 1 << 20

// Fast describes a server's fast tier. The zero value stands for none.
type Fast struct {
	Dir  string
	Size int64 // 0 moves all that is in Dir to the disk, and gives it up
	// Lost gives up the tier that the server had. What only that held is damaged, and is mended where there are copies.
	Lost bool
}

// openFlash binds a directory to the server, or checks that it is the one that was. Without that one, the segments that
// were never synced would read as holes. It returns nil for a server without flash.
func openFlash(v *volume, config Config) (*flash, error) {
	var bound record.Flash
	if _, err := v.catalog.get(flashKey, &bound); err != nil {
		return nil, err
	}
	f := &flash{volume: v, root: config.Fast.Dir, size: config.Fast.Size}
	var owner string
	if f.root != "" {
		mark, err := os.ReadFile(filepath.Join(f.root, ownerName))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("%w: name a directory with --fast", err)
		}
		owner, f.id, _ = strings.Cut(string(bytes.Trim(mark, "\x00")), "\n")
	}
	ids, err := f.listFiles()
	switch kept := bound.Id != "" && bound.Id == f.id; {
	case err != nil:
		return nil, err
	case !kept && bound.Id != "" && !config.Fast.Lost:
		return nil, fmt.Errorf("the fast tier that was at %s is missing, and some data may be only there: mount it and name it with --fast "+
			"(--fast-size 0 then empties it for good); or, if it is lost, add --fast-lost", bound.Dir)
	case !kept && (len(ids) > 0 || owner != "" && owner != string(config.UUID)):
		return nil, fmt.Errorf("%s belongs to another node, or was given up: check which disk is mounted where, or empty it", f.root)
	case !kept && bound.Id != "":
		config.Log.Warn("gave up the fast tier: run `plait scrub` to mend what it held", "path", string(bound.Dir))
	}
	if f.root == "" {
		return nil, f.record(nil)
	}
	if bound.Id == "" || bound.Id != f.id {
		bound.Speeds = nil
		if err = f.checkUnused(config.Dir, owner != ""); err == nil {
			err = f.mark(config.UUID)
		}
	}
	f.init(&bound)
	if err := cmp.Or(err, f.checkSize()); err != nil {
		return nil, err
	}
	return f, cmp.Or(f.record(&bound), f.load(ids))
}

func (f *flash) init(bound *record.Flash) {
	bound.Id, bound.Dir = f.id, []byte(f.root)
	f.mu.buffer, f.mu.shelves, f.pacing = burst.NewBuffer(f.size), map[shelf]*list.List{}, newPacing()
	for bucket := range f.mu.buckets {
		f.mu.buckets[bucket] = map[uint64]map[segmentID]*resident{}
	}
	f.setSpeeds(bound.Speeds)
}

func (f *flash) record(bound *record.Flash) error {
	if bound == nil {
		return f.catalog.delete(flashKey) // which is durable with the server's state
	}
	return f.catalog.putDurably(flashKey, bound)
}

func (f *flash) listFiles() ([]segmentID, error) {
	if f.root == "" {
		return nil, nil
	}
	return parseNames(f.root, func(name string) (id segmentID, err error) {
		if _, err = fmt.Sscanf(name, "%x.%d.%d", &id.inode, &id.datafile, &id.index); err == nil && f.path(id) != f.root+"/"+name {
			err = fs.ErrInvalid
		}
		return id, err
	})
}

// checkUnused refuses a directory that holds anything but what an earlier start of this node has left, or that the node has another use for.
func (f *flash) checkUnused(nodeDir string, marked bool) error {
	own, _ := os.Stat(f.root)
	for _, name := range []string{"", dataName, catalogName} {
		if other, _ := os.Stat(filepath.Join(nodeDir, name)); os.SameFile(own, other) {
			return fmt.Errorf("--fast is %s, where the node keeps its other files: name a directory on the flash", f.root)
		}
	}
	entries, _ := os.ReadDir(f.root) // which listFiles has read
	for _, entry := range entries {
		if name := entry.Name(); !marked && name != "lost+found" && name != ownerName && name != probeName {
			return fmt.Errorf("%s holds %q: name an empty directory with --fast", f.root, name)
		}
	}
	return nil
}

// mark gives the directory a new id.
func (f *flash) mark(owner []byte) error {
	if err := dataDir(f.root).prepare(f.disk); errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w: mount the flash, or make the directory", err)
	} else if err != nil {
		return err
	}
	mark, err := f.disk.Open(filepath.Join(f.root, ownerName), os.O_CREATE)
	if err != nil {
		return err
	}
	f.id = rand.Text()
	_, err = mark.WriteAt(fmt.Appendf(nil, "%s\n%s", owner, f.id), 0)
	return errors.Join(err, mark.Sync(), mark.Close(), f.disk.SyncDir(f.root))
}

func (f *flash) checkSize() error {
	stat, err := f.disk.Space(f.root)
	if total := stat.Blocks * uint64(stat.Frsize); err == nil && uint64(f.size) > total {
		return fmt.Errorf("--fast-size is %s, and the file system of %s has %s: use less",
			settings.FormatSize(uint64(f.size)), f.root, settings.FormatSize(total))
	}
	return err
}

// load builds the index. A server that was killed may have left names and removals that are not durable, so it syncs first.
func (f *flash) load(ids []segmentID) error {
	staging := filepath.Join(string(f.dir), stagingName)
	err := cmp.Or(f.disk.RemoveAll(staging), f.disk.Mkdir(staging), f.disk.RemoveAll(f.trialPath()), f.disk.SyncAll(string(f.dir)), f.disk.SyncDir(f.root))
	if err != nil {
		return err
	}
	f.weighRoot()
	for _, id := range ids {
		var placement record.Placement
		_, placementErr := f.catalog.get(placementKeys.Uint(id.inode), &placement)
		info, err := os.Lstat(f.path(id))
		if err = cmp.Or(err, placementErr); err != nil {
			return err
		}
		r := &resident{flash: f, id: id, version: versionOf(placement.Layout.GetCheckpoint()), changedAt: time.Now()}
		r.mu.length, r.charge = info.Size(), fileOverhead+min(info.Sys().(*syscall.Stat_t).Blocks*512, blockEnd(info.Size()))
		if _, err = os.Lstat(f.dir.segment(id)); err == nil {
			r.settle(onBoth)
		} else if r.settle(onFlash); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// shrink moves out what no longer fits. It returns nil once a flash of no size is empty.
func (f *flash) shrink() (*flash, error) {
	if f == nil {
		return nil, nil
	}
	for {
		f.mu.Lock()
		var id *segmentID
		if f.free() < 0 && f.mu.count > 0 {
			coldest := f.mu.buffer.Coldest()[0]
			id = &f.mu.shelves[shelf{coldest.Version, coldest.Demoted > 0}].Front().Value.(*resident).id
		}
		if f.mu.Unlock(); id == nil {
			break
		}
		if err := f.moveToDisk(*id); err != nil {
			return nil, fmt.Errorf("cannot move %s to the disk: %w; make room there, or raise --fast-size", f.path(*id), err)
		}
	}
	if f.size > 0 {
		return f, nil
	}
	if err := cmp.Or(f.record(nil), f.catalog.sync()); err != nil {
		return nil, err
	}
	return nil, f.disk.RemoveAll(filepath.Join(f.root, ownerName))
}

// pageCache names the memory that holds the unsynced writes of both tiers, or returns nil if it cannot.
func (v *volume) pageCache() []byte {
	slow := v.disk.PageCache(string(v.dir))
	if v.flash == nil || slow == nil {
		return slow
	}
	if fast := v.disk.PageCache(v.flash.root); fast != nil {
		return bytes.Join([][]byte{slow, fast, []byte(v.flash.id)}, nil)
	}
	return nil
}
