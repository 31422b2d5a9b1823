package test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/tree"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/test/faults/testbed"
	"github.com/plaitfs/plait/tools/sim/measured"
)

const (
	// oneFrame is the least burst that a shaped link can have. A larger one would pass a whole fan-out at once.
	oneFrame = 1600
	// paperMbit is the paper's Ethernet. There the shared cores are the limit, and not the client's link.
	paperMbit = 100
	// slowMbit slows the links as much as the processors are slowed, when some sixty nodes share two cores.
	slowMbit = 3

	operationTurns = 31
)

// paperShare is the tree's time as a share of the client-driven one, at 60 servers.
var paperShare = map[measured.Operation]string{measured.Create: "65%", measured.Remove: "48%", measured.Stat: "39%", measured.StatFS: ""}

// wideBed is many servers, a metadata server and this process, each on a shaped link. Their disks are memory, since on one
// real disk they would only queue for its syncs.
type wideBed struct {
	bench
	*testbed.Cluster
	stores map[uint32]*rpc.Conn
}

func newWideBed(b bench) *wideBed {
	cluster, err := testbed.Start(testbed.Config{
		Binary: plaitBinary, Dir: b.TempDir(), Logs: b.TempDir(), Members: 1, Servers: manyServers,
		DiskSize: 4 << 30, InMemory: true, CallerLink: true, Patience: patience,
	})
	b.must(err)
	b.Cleanup(func() { b.must(cluster.Close()) })
	_, err = cluster.Plait("settings", "down_after=1m") // a busy machine must not pass for a broken one
	b.must(err)
	w := &wideBed{bench: b, Cluster: cluster}
	d := w.connect()
	defer d.close()
	w.stores = dialStores(b, d.client)
	return w
}

func (w *wideBed) shape(mbit int) {
	for _, host := range w.Hosts() {
		w.must(host.ShapeBurst(uint64(mbit)*1e6, oneFrame))
	}
}

// connect returns a client with an empty cache.
func (w *wideBed) connect() driver {
	c, err := client.Connect(w.Context(), client.Config{File: w.Settings(), Strands: 1})
	w.must(err)
	return driver{bench: w.bench, Inodes: c.Inodes(), client: c, stores: w.stores}
}

func (d driver) close() { d.must(d.client.Close(context.Background())) }

func (w *wideBed) holdsNothingOf(inode uint64) bool {
	return !slices.ContainsFunc(w.IO, func(n *testbed.Node) bool {
		_, err := os.Stat(fmt.Sprintf("%s/data/%02x/%016x", n.Dir(), inode%256, inode))
		return !errors.Is(err, os.ErrNotExist)
	})
}

// race is one operation's times, in ms.
type race struct{ tree, flat samples }

// turn lets each side go first every other time.
func (r *race) turn(tree, flat func()) {
	if len(r.tree)%2 == 0 {
		r.tree, r.flat = append(r.tree, millisecondsOf(tree)), append(r.flat, millisecondsOf(flat))
	} else {
		r.flat, r.tree = append(r.flat, millisecondsOf(flat)), append(r.tree, millisecondsOf(tree))
	}
}

func BenchmarkCollectives(b *testing.B) {
	w := newWideBed(newBench(b))
	runs := measured.Runs{Cores: runtime.NumCPU(), Burst: oneFrame}
	printTable(fmt.Sprintf("%d servers on shaped links and %d cores. Medians of %d turns, and the quartiles of the share.",
		manyServers, runs.Cores, operationTurns), "operation", "Mbit/s", "tree, ms", "flat, ms", "tree as a share of flat", "the paper's")
	for _, mbit := range []int{paperMbit, 10, slowMbit} {
		w.shape(mbit)
		for _, width := range []int{4, 8, 16, 32, manyServers} {
			races := w.raceOperations(width)
			for _, operation := range measured.Operations {
				r := races[operation]
				if r == nil {
					continue
				}
				round := func(s samples) float64 { return math.Round(s.median()*1000) / 1000 }
				runs.Runs = append(runs.Runs, measured.Run{Operation: operation, Servers: width, Mbit: mbit, Tree: round(r.tree), Flat: round(r.flat)})
				if width == manyServers {
					printRow(operation, mbit, r.tree.median(), r.flat.median(), r.tree.over(r.flat).percent(), paperShare[operation])
				}
			}
		}
	}
	w.timeOwnRemoval()
	w.raceSourceTrees()
	w.must(w.Check())
	text, err := runs.Encode()
	w.must(err)
	w.must(os.WriteFile(filepath.Join(checkout, measured.Path), text, 0o644))
}

// raceOperations uses files that reach so many of the servers.
func (w *wideBed) raceOperations(width int) map[measured.Operation]*race {
	d := w.connect()
	defer d.close()
	dir := d.stripedDir(width, block)
	races := map[measured.Operation]*race{measured.Stat: w.raceStat(d, dir, width)}
	if width == manyServers {
		races[measured.StatFS] = w.raceStatFS(d)
	}
	races[measured.Create], races[measured.Remove] = w.raceCreateAndRemove(d, dir, width)
	w.awaitFreeing(d)
	return races
}

// awaitFreeing returns once the metadata server has freed a file that is removed now, and so all earlier ones.
func (w *wideBed) awaitFreeing(d driver) (unlink, freeing float64) {
	dir := d.stripedDir(manyServers, block)
	file, inode := d.createAlongTree(dir, "last", wideRound)
	w.must(file.Close())
	w.wantHeld(inode)
	unlink = millisecondsOf(func() { w.must(d.Unlink(w.Context(), dir, "last")) })
	return unlink, unlink + millisecondsOf(func() { w.eventually("a file is freed", func() bool { return w.holdsNothingOf(inode) }) })
}

func (w *wideBed) wantHeld(inode uint64) {
	if w.holdsNothingOf(inode) {
		w.Fatalf("no server has a directory for inode %d", inode)
	}
}

func (w *wideBed) timeOwnRemoval() {
	d := w.connect()
	defer d.close()
	var unlinks, freeings samples
	for range 3 {
		unlink, freeing := w.awaitFreeing(d)
		unlinks, freeings = append(unlinks, unlink), append(freeings, freeing)
	}
	fmt.Printf("\nAt %d Mbit/s, Plait's own unlink returns after %.2g ms, and the data is gone after %.1f s.\n",
		slowMbit, unlinks.median(), freeings.median()/1000)
}

func (w *wideBed) raceCreateAndRemove(d driver, dir uint64, width int) (create, remove *race) {
	create, remove = new(race), new(race)
	for turn := range operationTurns {
		var files [2]*client.File
		var inodes [2]uint64
		first, second := fmt.Sprint("tree", turn), fmt.Sprint("flat", turn)
		create.turn(
			func() { files[0], inodes[0] = d.createAlongTree(dir, first, int64(width*block)) },
			func() { files[1], inodes[1] = d.createFlat(dir, second, int64(width*block)) })
		w.must(files[0].Close())
		w.must(files[1].Close())
		servers := layout.Servers(d.layoutOf(inodes[0]))
		remove.turn(
			func() { d.remove(dir, first, inodes[0], servers, d.alongTree) },
			func() { d.removeFlat(dir, second, inodes[1]) })
		if turn == 0 && (!w.holdsNothingOf(inodes[0]) || !w.holdsNothingOf(inodes[1])) {
			w.Fatal("a removal left data behind")
		}
	}
	return create, remove
}

// raceStat has Plait's own stat on the tree's side.
func (w *wideBed) raceStat(d driver, dir uint64, width int) *race {
	other := w.connect()
	defer other.close()
	ours, inode := d.create(dir, "shared", plainFile)
	theirs, _, err := other.Open(w.Context(), inode, client.OpenOptions{Write: true})
	w.must(err)
	size := int64(width * block)
	wantSize := func(got int64) {
		if got != size {
			w.Fatalf("a stat found %d bytes, want %d", got, size)
		}
	}
	r := new(race)
	for len(r.tree) < operationTurns {
		for !isShared(d.Inodes, inode) { // which lasts a few seconds
			for _, file := range []*client.File{ours, theirs} {
				_, err := file.WriteAt(make([]byte, size), 0)
				w.must(err)
				w.must(file.Sync())
			}
		}
		kept := *r
		r.turn(func() {
			attr, err := d.GetAttr(w.Context(), inode)
			w.must(err)
			wantSize(attr.Size)
		}, func() { wantSize(d.survey(inode, d.flat).End) })
		if !isShared(d.Inodes, inode) { // so the stat may have asked no I/O server
			*r = kept
		}
	}
	w.must(ours.Close())
	w.must(theirs.Close())
	w.must(d.Unlink(w.Context(), dir, "shared"))
	return r
}

func (w *wideBed) raceStatFS(d driver) *race {
	servers, err := d.client.Servers(w.Context())
	w.must(err)
	r := new(race)
	for range operationTurns {
		var usage client.Usage
		var reply *pb.OrderReply
		r.turn(func() { usage, err = d.client.StatFS(w.Context()) }, func() { reply = d.flat(&pb.Order{Space: true, Below: tree.Members(servers)}) })
		if w.must(err); usage.TotalBytes != reply.Space.Total {
			w.Fatalf("the tree found %d bytes, and the client %d", usage.TotalBytes, reply.Space.Total)
		}
	}
	return r
}
