package test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/tree"
)

const (
	manyServers = 60
	// deepestTree is the depth of a binary tree of manyServers, which any fan-out should match.
	deepestTree = 6
	// wideRound gives each server one stripe.
	wideRound = manyServers * block
)

func TestServersCarryEachCollectiveAlongATree(t *testing.T) { collectivesAlongATree(t) }

func TestSoakEachCollectiveGoesAlongATree(t *testing.T) {
	needModule(t)
	collectivesAlongATree(t)
}

func collectivesAlongATree(t *testing.T) {
	w := newWideCluster(t)
	for _, call := range w.collectives(t, "counted") {
		t.Run(call.name, func(t *testing.T) { w.count(t, call) })
	}
	for i, call := range w.collectives(t, "broken") {
		t.Run(call.name+" without an inner node", func(t *testing.T) {
			rewindWatchdog()
			call.prepare(t)
			// Each is in another branch, so that no two hold the copies of one datafile.
			victim := tree.Branches(w.alive, tree.FanOut)[i][0]
			w.kill(t, victim)
			w.alive = slices.DeleteFunc(w.alive, func(name string) bool { return name == victim })
			call.make(t)
			call.check(t)
		})
	}
}

// wideCluster has files that reach all its servers, with two copies.
type wideCluster struct {
	*cluster
	mounted daemon.Mounted
	alive   []string
	room    int64  // on all disks
	inode   uint64 // of the latest file
	others  [2]*client.Client
}

func newWideCluster(t *testing.T) *wideCluster {
	w := &wideCluster{cluster: newCluster(t, "--io", "1")} // plait up wants to begin in an empty directory
	for i := range manyServers {
		w.alive = append(w.alive, fmt.Sprint("io", i+1))
		dir := filepath.Join(w.state, w.alive[i])
		if i > 0 {
			mountSmallDisk(t, dir, filepath.Join(w.root, w.alive[i]+".img"))
		}
		var disk unix.Statfs_t
		must(t, unix.Statfs(dir, &disk))
		w.room += int64(disk.Blocks) * disk.Frsize
	}
	// So many servers on a few cores can be silent for long. One that is killed is missed after a quarter of this.
	downAfter := fmt.Sprintf("down_after=%ds", sizes{60, 4, 60, 4}.pick()*slowdown)
	w.options = []string{"--io", "2", "--copies", "2", "--set", downAfter}
	w.up(t)
	w.options = []string{"--io", fmt.Sprint(manyServers)}
	w.up(t)
	plait(t, "layout", "set", "--stripe-size", "4k", "--width", fmt.Sprint(manyServers), w.dir).succeeds(t)
	var err error
	w.mounted, _, err = daemon.Find(w.dir)
	must(t, err)
	for i := range w.others {
		c, err := client.Connect(t.Context(), client.Config{File: w.config})
		must(t, err)
		t.Cleanup(func() { _ = c.Close(context.Background()) })
		w.others[i] = c
	}
	return w
}

// mountSmallDisk gives a server a disk of its own, since a statfs asks one server for each.
func mountSmallDisk(t *testing.T, dir, image string) {
	const size = 256 * mib
	must(t, errors.Join(os.Mkdir(dir, 0o755), unix.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprint("size=", size))))
	if unix.Setxattr(dir, "user.probe", []byte("x"), 0) == nil { // which a tmpfs takes from Linux 6.6 on
		return
	}
	need(t, "loop devices", loopDevices())
	must(t, errors.Join(unix.Unmount(dir, 0), os.WriteFile(image, nil, 0o600), os.Truncate(image, size)))
	command(t, "mkfs.ext4", "-q", "-b4096", "-Elazy_journal_init=1", image).succeeds(t)
	command(t, "mount", "-n", "-t", "ext4", "-o", "loop,noinit_itable", image, dir).succeeds(t)
}

// collectiveCall is a system call on the mount that needs every server.
type collectiveCall struct {
	name                 string
	prepare, make, check func(*testing.T)
}

// collectives returns calls on one new file, to be made in order.
func (w *wideCluster) collectives(t *testing.T, name string) []collectiveCall {
	path := filepath.Join(w.dir, name)
	ours := openFile(t, path, os.O_RDWR|os.O_CREATE)
	must(t, unix.Fallocate(int(ours.Fd()), punchHole, 0, 1)) // which moves it to the I/O servers
	w.inode = fstat(t, ours).Ino
	var writers []*client.File
	for _, c := range w.others {
		file, err := c.OpenFile(t.Context(), name, os.O_WRONLY, 0)
		must(t, err)
		writers = append(writers, file)
	}
	var space unix.Statfs_t
	var stat unix.Stat_t
	var end, stored int64
	nothing := func(*testing.T) {}
	wantBlocks := func(bytes int64) func(*testing.T) {
		return func(t *testing.T) {
			info, err := w.others[0].Stat(t.Context(), name)
			must(t, err)
			wantEqual(t, "size and room", [2]int64{info.Size(), info.Sys().(client.Attr).Blocks * 512}, [2]int64{bytes, bytes})
		}
	}
	return []collectiveCall{{
		"statfs", nothing,
		func(t *testing.T) { must(t, unix.Fstatfs(int(ours.Fd()), &space)) },
		func(t *testing.T) {
			wantEqual(t, "bytes on all disks", int64(space.Blocks)*space.Frsize, w.room)
		},
	}, {
		"fallocate", func(t *testing.T) { fstat(t, ours) },
		func(t *testing.T) { must(t, unix.Fallocate(int(ours.Fd()), 0, 0, 2*wideRound)) },
		wantBlocks(2 * wideRound),
	}, {
		"truncate", func(t *testing.T) { fstat(t, ours) },
		func(t *testing.T) { must(t, ours.Truncate(wideRound)) },
		wantBlocks(wideRound),
	}, {
		"stat",
		func(t *testing.T) {
			end = max(end, wideRound)
			for _, f := range writers {
				_, err := f.WriteAt(someNoise(1, block), end)
				must(t, errors.Join(err, f.Sync())) // or its commit, which asks the servers too, would come at any time
				end += block
			}
		},
		func(t *testing.T) { stat = fstat(t, ours) },
		func(t *testing.T) { wantEqual(t, "size", stat.Size, end) },
	}, {
		"remove",
		func(t *testing.T) {
			must(t, errors.Join(writers[0].Close(), writers[1].Close(), ours.Close()))
			// A close ends in the background. Until then the file gets no lease, and the kernel's next lookup would count.
			eventually(t, "a look at the file sends nothing", func() bool {
				before := w.stats(t).MetadataRequests
				must(t, unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, new(unix.Statx_t)))
				return w.stats(t).MetadataRequests == before
			})
			if stored = w.stored(t, w.alive...); stored < wideRound {
				t.Fatalf("the servers hold only %d bytes", stored)
			}
		},
		func(t *testing.T) { must(t, unix.Unlink(path)) },
		func(t *testing.T) {
			eventually(t, "the data is gone", func() bool { return w.stored(t, w.alive...) == 0 })
		},
	}}
}

// treeCounts has an element for each server.
type treeCounts []client.Collectives

func (w *wideCluster) treeCounts(t *testing.T) (counts treeCounts) {
	status, err := w.others[0].Status(t.Context())
	must(t, err)
	for _, server := range status.Servers {
		counts = append(counts, server.Collectives)
	}
	wantEqual(t, "servers", len(counts), manyServers)
	return counts
}

// treeShape sums up the messages between two counts.
type treeShape struct {
	reached, messages     int
	fromMeta, belowMeta   int // the first follows from the counts of messages, the second from the depths
	mostPassedOn, deepest int
}

func (after treeCounts) since(before treeCounts) (s treeShape) {
	for i, now := range after {
		received, passedOn := int(now.Received-before[i].Received), int(now.PassedOn-before[i].PassedOn)
		s.messages, s.fromMeta, s.mostPassedOn = s.messages+received, s.fromMeta+received-passedOn, max(s.mostPassedOn, passedOn)
		if received > 0 {
			s.reached, s.deepest = s.reached+1, max(s.deepest, now.Depth)
		}
		if now.Depth == 1 {
			s.belowMeta += received
		}
	}
	return s
}

// settledCounts waits for the heartbeats that bring the counts. Every collective so far has reached all servers, and each
// message was sent by someone.
func (w *wideCluster) settledCounts(t *testing.T) (counts treeCounts) {
	counts = w.treeCounts(t)
	eventually(t, "the counts stand still, and add up", func() bool {
		last := counts
		time.Sleep(time.Duration(sizes{800, 300, 800, 300}.pick()) * time.Millisecond) // longer than from one heartbeat to the next
		counts = w.treeCounts(t)
		all := counts.since(make(treeCounts, manyServers))
		return slices.Equal(last, counts) && all.messages == int(counts[0].Received)*manyServers && all.fromMeta == all.belowMeta
	})
	return counts
}

// stats starts no process, which would take a busy guest longer than a file stays shared.
func (w *wideCluster) stats(t *testing.T) daemon.Stats {
	stats, err := w.mounted.Stats()
	must(t, err)
	return stats
}

func strandRequests(s daemon.Stats) (total uint64) {
	for _, strand := range s.Strands {
		total += strand.Requests
	}
	return total
}

// isShared reports whether a client writes a file beside others, so that only the I/O servers know its size.
func isShared(inodes *client.Inodes, inode uint64) bool {
	use := inodes.TryUse(inode)
	if use == nil {
		return false
	}
	defer use.End()
	return use.Mode == lease.Shared
}

func (w *wideCluster) count(t *testing.T, call collectiveCall) {
	var asked, answered daemon.Stats
	var before treeCounts
	rewindWatchdog()
	eventually(t, "the call is made in time", func() bool {
		call.prepare(t)
		before, asked = w.settledCounts(t), w.stats(t)
		call.make(t)
		inTime := call.name != "stat" || isShared(w.others[0].Inodes(), w.inode) // which lasts a few seconds
		answered = w.stats(t)
		return inTime
	})
	eventually(t, "a server has had an order", func() bool { return !slices.Equal(w.treeCounts(t), before) })
	shape := w.settledCounts(t).since(before)
	toMeta, toStores := answered.MetadataRequests-asked.MetadataRequests, strandRequests(answered)-strandRequests(asked)
	t.Logf("through %s, the client sent %d to the metadata server and %d to I/O servers; %d messages reached %d servers; "+
		"the metadata server sent %d, and no other more than %d; depth %d",
		answered.FrontEnd, toMeta, toStores, shape.messages, shape.reached, shape.fromMeta, shape.mostPassedOn, shape.deepest)
	wantEqual(t, "requests to the metadata server", toMeta, 1)
	wantEqual(t, "requests to I/O servers", toStores, 0)
	wantEqual(t, "servers reached", shape.reached, manyServers)
	wantEqual(t, "messages", shape.messages, manyServers)
	if most := max(shape.fromMeta, shape.mostPassedOn); most > tree.FanOut {
		t.Errorf("a server sent to %d others, and the fan-out is %d", most, tree.FanOut)
	}
	if shape.deepest > deepestTree {
		t.Errorf("the tree is %d deep, want at most %d", shape.deepest, deepestTree)
	}
	call.check(t)
}
