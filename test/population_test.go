package test

import (
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/wire"
)

const (
	// callers is how many calls a window has under way.
	callers = 32
	// fillers is more, so that each sync of the log carries many creates.
	fillers = 96
)

// population is empty files, dealt evenly to directories.
type population struct {
	*plant
	dirs   []uint64
	perDir int
	extra  int // files that windows have added
}

func dirName(i int) string  { return fmt.Sprintf("dir%06d", i) }
func fileName(i int) string { return fmt.Sprintf("file%08d", i) }

// inParallel has workers share count calls.
func inParallel(workers, count int, call func(i int) error) error {
	var group errgroup.Group
	var next atomic.Int64
	for range workers {
		group.Go(func() (err error) {
			for i := int(next.Add(1)); i <= count && err == nil; i = int(next.Add(1)) {
				err = call(i - 1)
			}
			return err
		})
	}
	return group.Wait()
}

func (b bench) perSecond(workers, count int, call func(i int) error) float64 {
	start := time.Now()
	b.must(inParallel(workers, count, call))
	return float64(count) / time.Since(start).Seconds()
}

func populate(p *plant, dirs, perDir int) *population {
	all, c := &population{plant: p, dirs: make([]uint64, dirs), perDir: perDir}, p.connect()
	p.perSecond(callers, dirs, func(i int) error {
		attr, err := c.Inodes().Make(p.Context(), c.Inodes().Root(), dirName(i), client.NewInode{Mode: syscall.S_IFDIR | 0o755})
		all.dirs[i] = attr.Inode
		return err
	})
	p.must(c.Close(p.Context()))
	// One client would give back each file's lease by itself. An ending session drops them all at once.
	const perClient = 25_000
	for done, start := 0, time.Now(); done < all.size(); {
		count := min(perClient, all.size()-done)
		all.create(fillers, count, done+count == all.size(), func(i int) (uint64, string) { return all.file(done + i) })
		if done += count; done%(20*perClient) == 0 || done == all.size() {
			fmt.Printf("Made %d files of %d in %.0f s\n", done, all.size(), time.Since(start).Seconds())
		}
	}
	return all
}

func (p *population) size() int { return len(p.dirs) * p.perDir }

func (p *population) file(i int) (dir uint64, name string) {
	return p.dirs[i/p.perDir], fileName(i % p.perDir)
}

// create returns files a second, from a fresh client. New files are made clean in the background, which it can then wait
// for, so that the next window has the machine to itself.
func (p *population) create(workers, count int, awaitClean bool, place func(i int) (uint64, string)) float64 {
	c, made := p.connect(), make([]uint64, count)
	rate := p.perSecond(workers, count, func(i int) error {
		dir, name := place(i)
		attr, err := c.Inodes().Make(p.Context(), dir, name, plainFile)
		made[i] = attr.Inode
		return err
	})
	p.must(c.Close(p.Context()))
	if !awaitClean {
		return rate
	}
	c = p.connect()
	for i := count - 1; i >= 0; i -= 1 + count/100 {
		p.eventually("the new files are clean", func() bool {
			layout, err := c.Inodes().Layout(p.Context(), made[i])
			p.must(err)
			return !layout.Dirty
		})
	}
	p.must(c.Close(p.Context()))
	return rate
}

// createWindow puts new names among the old ones, at random.
func (p *population) createWindow(count int) float64 {
	defer func() { p.extra += count }()
	return p.create(callers, count, true, func(i int) (uint64, string) {
		dir, name := p.file(rand.N(p.size()))
		return dir, fmt.Sprint(name, "-", p.extra+i)
	})
}

// statWindow has a fresh client look at files from all over, each once.
func (p *population) statWindow(count int) float64 {
	c, chosen := p.connect(), rand.Perm(p.size())
	rate := p.perSecond(callers, count, func(i int) error {
		dir, name := p.file(chosen[i])
		_, err := c.Inodes().Lookup(p.Context(), dir, name)
		return err
	})
	if asked := c.MetadataRequests(); asked < uint64(count) {
		p.Fatalf("%d stats took %d requests, so a cache answered", count, asked)
	}
	p.must(c.Close(p.Context()))
	return rate
}

// listWindow returns the names a second at which one caller lists everything.
func (p *population) listWindow() float64 {
	c, names, start := p.connect(), -2*len(p.dirs), time.Now()
	for _, dir := range p.dirs {
		for position := uint64(0); ; {
			entries, err := c.Inodes().ReadDir(p.Context(), dir, position, wire.MaxReadDir)
			if p.must(err); len(entries) == 0 {
				break
			}
			names, position = names+len(entries), entries[len(entries)-1].Next
		}
	}
	rate := float64(names) / time.Since(start).Seconds()
	if names != p.size()+p.extra {
		p.Fatalf("listed %d names, want %d", names, p.size()+p.extra)
	}
	p.must(c.Close(p.Context()))
	return rate
}
