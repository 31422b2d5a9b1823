package test

import (
	"fmt"
	"syscall"

	"github.com/plaitfs/plait/client"
)

// The source tree has the shape of the paper's, whose 16,000 files these links would take an hour to carry.
const (
	sourceDirs, sourcesPerDir = 3, 16
	sourceSize, sourceStripe  = 12 * kib, 16 * kib
	sourceTurns               = 3
)

// way is how each file of a source tree is made, looked at and removed.
type way struct {
	create func(d driver, dir uint64, name string) (*client.File, uint64)
	stat   func(d driver, inode uint64) (size int64)
	remove func(d driver, dir uint64, entry client.DirEntry)
}

// ways returns the tree and the flat way, in which each operation on a file waits for all servers, as in the paper; and
// Plait as it is, in which none does.
func ways(servers []uint32) []way {
	const room = manyServers * sourceStripe
	return []way{{
		func(d driver, dir uint64, name string) (*client.File, uint64) {
			return d.createAlongTree(dir, name, room)
		},
		func(d driver, inode uint64) int64 { return d.survey(inode, d.alongTree).End },
		func(d driver, dir uint64, e client.DirEntry) { d.remove(dir, e.Name, e.Inode, servers, d.alongTree) },
	}, {
		func(d driver, dir uint64, name string) (*client.File, uint64) { return d.createFlat(dir, name, room) },
		func(d driver, inode uint64) int64 { return d.survey(inode, d.flat).End },
		func(d driver, dir uint64, e client.DirEntry) { d.removeFlat(dir, e.Name, e.Inode) },
	}, {
		func(d driver, dir uint64, name string) (*client.File, uint64) { return d.create(dir, name, plainFile) },
		func(d driver, inode uint64) int64 {
			attr, err := d.GetAttr(d.Context(), inode)
			d.must(err)
			return attr.Size
		},
		func(d driver, dir uint64, e client.DirEntry) { d.must(d.Unlink(d.Context(), dir, e.Name)) },
	}}
}

func (w *wideBed) raceSourceTrees() {
	d := w.connect()
	defer d.close()
	servers, err := d.client.Servers(w.Context())
	w.must(err)
	printTable(fmt.Sprintf("%d files of %d KiB in %d directories. Medians of %d turns. A gain is the time saved against flat.",
		sourceDirs*sourcesPerDir, sourceSize/kib, sourceDirs, sourceTurns),
		"work", "Mbit/s", "flat, ms", "tree, ms", "gain", "the paper's", "Plait as it is, ms", "gain")
	for _, mbit := range []int{paperMbit, slowMbit} {
		w.shape(mbit)
		var times [3][3]samples // by work and way
		for range sourceTurns {
			for i, way := range ways(servers) {
				for work, took := range w.workOnSources(d, way) {
					times[work][i] = append(times[work][i], took)
				}
			}
		}
		for i, work := range []struct{ name, paper string }{{"untar", "49%"}, {"listing", "75%"}, {"removal", "83%"}} {
			tree, flat, plain := times[i][0], times[i][1], times[i][2]
			gain := func(s samples) string { return fmt.Sprintf("%.0f%%", 100*(1-s.over(flat).median())) }
			printRow(work.name, mbit, flat.median(), tree.median(), gain(tree), work.paper, plain.median(), gain(plain))
		}
	}
}

// workOnSources returns the ms of an untar, a listing and a removal. Each has a fresh client, and an idle cluster.
func (w *wideBed) workOnSources(observer driver, way way) (took [3]float64) {
	top, content := observer.stripedDir(manyServers, sourceStripe), someNoise(1, sourceSize)
	var last uint64
	d := w.connect()
	w.must(d.client.DialStrands(w.Context()))
	took[0] = millisecondsOf(func() {
		for i := range sourceDirs {
			dir := d.mkdir(top, fmt.Sprint("dir", i))
			for j := range sourcesPerDir {
				var file *client.File
				file, last = way.create(d, dir, fmt.Sprint("file", j))
				_, err := file.Write(content)
				w.must(err)
				w.must(file.Close())
			}
		}
	})
	d.close()
	w.eventually("the files are clean", func() bool { return !observer.layoutOf(last).Dirty })

	d = w.connect()
	took[1] = millisecondsOf(func() {
		d.walk(top, func(_ uint64, entry client.DirEntry) {
			if entry.Type == syscall.S_IFREG && way.stat(d, entry.Inode) != sourceSize {
				w.Fatalf("%s has the wrong size", entry.Name)
			}
		})
	})
	d.close()

	d = w.connect()
	took[2] = millisecondsOf(func() {
		d.walk(top, func(dir uint64, entry client.DirEntry) {
			if entry.Type == syscall.S_IFREG {
				way.remove(d, dir, entry)
			} else {
				w.must(d.Rmdir(w.Context(), dir, entry.Name))
			}
		})
	})
	d.close()
	w.awaitFreeing(observer)
	return took
}

// walk visits a directory after what is in it.
func (d driver) walk(dir uint64, visit func(dir uint64, entry client.DirEntry)) {
	entries, err := d.ReadDir(d.Context(), dir, 0, 2+max(sourceDirs, sourcesPerDir))
	d.must(err)
	for _, entry := range entries[2:] {
		if entry.Type == syscall.S_IFDIR {
			d.walk(entry.Inode, visit)
		}
		visit(dir, entry)
	}
}
