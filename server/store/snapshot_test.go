package store

import (
	"context"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/epoch"
	"github.com/plaitfs/plait/server/grant"
)

func (m *mockMeta) setEpochs(epochs *pb.Epochs) {
	now := epoch.Horizon(epochs)
	m.epochs.Store(epochs)
	m.moment.Store(wire.Moment{Epoch: now, Kept: epoch.LastKept(epochs, now)}.Pack())
}

// takeSnapshot ends the epoch on some servers of one cluster.
func takeSnapshot(rigs ...*rig) uint32 {
	epochs, ended := epoch.Keep(rigs[0].meta.epochs.Load())
	for _, r := range rigs {
		must(r.t, r.send(&pb.Order{TellTime: true}))
	}
	rigs[0].meta.setEpochs(epoch.Raise(epochs, ended))
	for _, r := range rigs {
		must(r.t, r.send(&pb.Order{FlushAll: true, Epochs: r.meta.epochs.Load()}))
	}
	return ended
}

func (r *rig) deleteSnapshot(ended uint32) {
	r.meta.setEpochs(epoch.Drop(r.meta.epochs.Load(), ended))
	must(r.t, r.state.learnEpochs(r.meta.epochs.Load()))
	must(r.t, (&pruner{Server: r.Server}).step(context.Background()))
}

func (r *rig) asOf(ended uint32) wire.Access {
	access := wire.Access{Session: 1, Inode: wire.InSnapshot(1, ended), Epoch: uint64(ended), Generation: r.meta.layoutOf(1).Generation}
	grant.Sign(grantKey, &access, grant.Terms{Issued: r.meta.clock.Load()})
	return access
}

func (r *rig) weights() *pb.Weights {
	reply, err := r.ask(&pb.Order{Weigh: true})
	must(r.t, err)
	return reply.Weights
}

func (r *rig) pasts() []string {
	paths, err := filepath.Glob(r.dir.inode(1) + "/*@*")
	must(r.t, err)
	return paths
}

// taken is what a modelled file was in each snapshot.
type taken map[uint32]struct {
	bytes []byte
	room  room
}

func (all taken) with(m *modelled) taken {
	ended, next := takeSnapshot(m.rig), maps.Clone(all)
	m.settle()
	then := next[ended]
	then.bytes, then.room = m.promise.present(), m.room
	next[ended] = then
	return next
}

func (all taken) check(r *rig) {
	r.t.Helper()
	for ended, then := range all {
		for i, start := range windows {
			r.expect(r.asOf(ended), start+1, then.bytes[i*windowSize+1:][:windowSize-1])
		}
	}
}

func (all taken) checkHoles(r *rig, from int) {
	for ended, then := range all {
		data, hole := then.room.seek(from)
		gotData := r.surveyed(&pb.Survey{Inode: 1, AsOf: ended, DataFrom: new(offsetOf(from))}).Found
		if gotHole := r.surveyed(&pb.Survey{Inode: 1, AsOf: ended, HoleFrom: new(offsetOf(from))}).Found; gotData != data || gotHole != hole {
			r.t.Fatalf("from %d, snapshot %d has data at %d and a hole at %d, want %d and %d", offsetOf(from), ended, gotData, gotHole, data, hole)
		}
	}
}

func TestSnapshotsStayAsTheyWereWhateverHappensToTheFile(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		m, all := &modelled{rig: drawRig(t), promise: newPromise(1)}, taken{}
		actions := m.actions()
		actions["snapshot"] = func(*rapid.T) { all = all.with(m) }
		actions["snapshot again"] = actions["snapshot"]
		actions["seek in snapshots"] = func(t *rapid.T) { all.checkHoles(m.rig, places.Draw(t, "place")) }
		actions["delete"] = func(t *rapid.T) {
			if len(all) > 0 {
				ended := rapid.SampledFrom(slices.Sorted(maps.Keys(all))).Draw(t, "snapshot")
				m.deleteSnapshot(ended)
				delete(all, ended)
				wantError(t, m.readError(m.asOf(ended), 0, 1), syscall.ESTALE)
			}
		}
		actions[""] = func(*rapid.T) { all.check(m.rig) }
		t.Repeat(actions)
		for ended := range all {
			m.deleteSnapshot(ended)
		}
		if m.digest(); len(m.pasts()) > 0 || m.weights().Total > 0 {
			t.Fatalf("with no snapshot left there are %v, which weigh %v", m.pasts(), m.weights())
		}
	})
}

func TestASnapshotOutlastsALossOfPowerAtEveryStep(t *testing.T) {
	t.Parallel()
	m := &modelled{rig: newRig(t), promise: newPromise(1)}
	m.write(100, 5*wire.BlockSize, 'a')
	m.write(2*windowSize, windowSize, 'b')
	all := taken{}.with(m)
	m.write(wire.BlockSize, wire.BlockSize, 'c')
	all = all.with(m)
	outages := m.recordOutages()
	m.write(2000, 2*wire.BlockSize, 'd')
	m.write(windowSize, 10, 'e') // into a hole
	m.write(4*wire.BlockSize, 10, 'f')
	m.punch(2*windowSize+777, 9000, false)
	m.shorten(5000) // renames one segment and cuts the other
	m.kill()
	for _, o := range *outages {
		t.Run(o.name, func(t *testing.T) {
			r := startRig(t, m.meta, o.left.restore(t))
			if all.check(r); o.promise.pending != nil {
				must(t, r.send(o.promise.pending))
			}
			must(t, r.writeAt(r.access(1, o.promise.generation), 0, fill('g', windowSize)))
			all.check(r)
		})
	}
}

func TestAnOverwriteCostsItsBlocksAndADeletionFreesWhatNoOtherNeeds(t *testing.T) {
	const block = wire.BlockSize
	r := newRig(t)
	must(t, r.writeAt(r.file(), 0, fill('a', mib)))
	first := takeSnapshot(r)
	must(t, r.writeAt(r.file(), mib, fill('b', mib)))
	if len(r.pasts()) > 0 {
		t.Fatalf("an append made %v", r.pasts())
	}
	second := takeSnapshot(r)
	for range 2 {
		must(t, r.writeAt(r.file(), mib-2*block, fill('c', 5*block)))
	}
	want := &pb.Weights{Own: map[uint32]uint64{second: 3 * block}, Held: map[uint32]uint64{first: 2 * block, second: 5 * block}, Total: 5 * block}
	if got := r.weights(); !proto.Equal(got, want) {
		t.Fatalf("the snapshots weigh %v, want %v", got, want)
	}
	r.deleteSnapshot(second)
	if got := r.weights(); got.Total != 2*block || got.Own[first] != 2*block {
		t.Fatalf("the first weighs %v alone", got)
	}
	r.expect(r.asOf(first), 0, append(fill('a', mib), fill(0, mib)...))
}

func TestAWriteOfAnEpochThatHasEndedIsRefused(t *testing.T) {
	r := newRig(t)
	late := r.file()
	ended := takeSnapshot(r)
	r.meta.epochs.Store(nil) // as after a restore
	r.powerCycle(keepNothing)
	wantError(t, r.writeAt(late, 0, fill('a', 10)), wire.Outdated)
	wantError(t, r.writeAt(r.asOf(ended), 0, fill('a', 10)), syscall.EACCES)
}

func TestACopyThatCatchesUpGetsThePast(t *testing.T) {
	chain := newChain(t, 2)
	source, behind := chain[0], chain[1]
	must(t, source.writeAt(source.file(), 0, fill('a', mib)))
	first := takeSnapshot(chain...)
	source.meta.place(1, &pb.Datafile{Servers: []uint32{1}, Stale: []uint32{2}})
	must(t, source.writeAt(source.file(), 0, fill('b', mib/2)))
	second := takeSnapshot(source)
	source.meta.place(1, &pb.Datafile{Servers: []uint32{1}, Joining: []uint32{2}})
	must(t, source.writeAt(source.file(), 0, fill('c', mib))) // of which the joining copy preserves the wrong version
	must(t, behind.catchUpWith(1))
	source.meta.place(1, on(2, 1))
	behind.expectAlike(source)
	behind.expect(behind.asOf(first), 0, fill('a', mib))
	behind.expect(behind.asOf(second), 0, append(fill('b', mib/2), fill('a', mib/2)...))
}

func overwrite(path string, offset int64, data []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err == nil {
		_, err = f.WriteAt(data, offset)
		err = errors.Join(err, f.Close())
	}
	return err
}

func TestADamagedPastIsMendedOrElseAnError(t *testing.T) {
	for name, damage := range map[string]func(path string) error{
		"a block rots":     func(path string) error { return overwrite(path, tableSize+5, []byte("rot")) },
		"an entry is lost": func(path string) error { return overwrite(path, 0, make([]byte, entrySize)) },
		"the file is lost": os.Remove,
	} {
		t.Run(name, func(t *testing.T) {
			chain := newChain(t, 2)
			must(t, chain[0].writeAt(chain[0].file(), 0, fill('a', 3*wire.BlockSize)))
			ended := takeSnapshot(chain...)
			must(t, chain[0].writeAt(chain[0].file(), 0, fill('b', 2*wire.BlockSize)))
			spoil := func(r *rig) {
				r.stop()
				must(t, damage(r.pasts()[0]))
				r.start()
			}
			spoil(chain[0])
			chain[0].expect(chain[0].asOf(ended), 0, fill('a', 3*wire.BlockSize))
			spoil(chain[0])
			spoil(chain[1])
			wantError(t, chain[0].readError(chain[0].asOf(ended), 0, 10), wire.Damaged)
			chain[0].expect(chain[0].file(), 0, fill('b', 2*wire.BlockSize))
		})
	}
}

func TestASmallPastIsSearchedWithoutItsTable(t *testing.T) {
	r := newRig(t)
	must(t, r.writeAt(r.file(), 0, fill('a', 3*wire.BlockSize)))
	ended := takeSnapshot(r)
	then := append(fill('a', 3*wire.BlockSize), fill(0, wire.BlockSize)...) // a hole has every table checked
	for _, block := range []int64{2, 0} {
		must(t, r.writeAt(r.file(), block*wire.BlockSize, fill('b', wire.BlockSize)))
		r.expect(r.asOf(ended), 0, then)
	}
	must(t, overwrite(r.pasts()[0], 0, make([]byte, 3*entrySize)))
	r.expect(r.asOf(ended), 0, then)
}

func TestAPastThatHasAnExcerptIsStillMended(t *testing.T) {
	chain := newChain(t, 2)
	r := chain[0]
	must(t, r.writeAt(r.file(), 0, fill('a', 2*wire.BlockSize)))
	ended := takeSnapshot(chain...)
	must(t, r.writeAt(r.file(), 0, fill('b', 2*wire.BlockSize)))
	r.expect(r.asOf(ended), 0, append(fill('a', 2*wire.BlockSize), 0))
	must(t, errors.Join(overwrite(r.pasts()[0], 0, zeros[:entrySize]), overwrite(r.pasts()[0], tableSize, zeros[:])))
	r.expect(r.asOf(ended), 0, fill('a', 2*wire.BlockSize))
}

func TestDamageNeverTurnsIntoAHoleOfASnapshot(t *testing.T) {
	cutTo := func(sizes ...int64) func(*rig) error {
		return func(r *rig) (err error) {
			for i, size := range sizes {
				cut := &pb.Truncation{Inode: 1, Generation: uint32(i + 1), Size: size, Layout: oneDatafile(), Epoch: r.meta.moment.Load()}
				err = errors.Join(err, r.send(&pb.Order{Truncation: cut}))
			}
			return err
		}
	}
	for damage, spoil := range map[string]func(*rig){
		"a block rots":     func(r *rig) { r.rot(1, wire.BlockSize) },
		"an entry is lost": func(r *rig) { must(r.t, overwrite(r.segmentPath(1, 0), entrySize, make([]byte, entrySize))) },
		"the file is lost": func(r *rig) { r.stop(); must(r.t, os.Remove(r.segmentPath(1, 0))); r.start() },
	} {
		for change, apply := range map[string]func(*rig) error{
			"nothing": func(*rig) error { return nil }, "a cut": cutTo(10), "a removal": cutTo(0), "a cut and a removal": cutTo(wire.BlockSize, 0),
			"an overwrite and a crash": func(r *rig) error {
				r.stop() // so that no table is trusted
				r.start()
				if err := r.writeAt(r.file(), wire.BlockSize, fill('b', wire.BlockSize)); !errors.Is(err, wire.Damaged) {
					must(r.t, err)
				}
				r.kill()
				r.start()
				return nil
			},
		} {
			t.Run(damage+", then "+change, func(t *testing.T) {
				r := newRig(t)
				must(t, r.writeAt(r.file(), 0, fill('a', 3*wire.BlockSize)))
				ended := takeSnapshot(r)
				r.expect(r.asOf(ended), 0, fill('a', 3*wire.BlockSize))
				spoil(r)
				must(t, apply(r))
				wantError(t, r.readError(r.asOf(ended), wire.BlockSize, 10), wire.Damaged)
			})
		}
	}
}

func TestABlockThatACrashToreIsInTheNextSnapshot(t *testing.T) {
	r := newRig(t)
	must(t, r.writeAt(r.file(), 0, fill('a', 10)))
	r.kill()
	must(t, overwrite(r.segmentPath(1, 0), tableSize+10, fill('b', 5))) // and not yet its entry
	var stalled atomic.Bool
	resume := make(chan struct{})
	r.disk.intercept(func(call string) error {
		if r.meta.heard.Load() != nil && call == "open" && !stalled.Swap(true) { // the walk that follows the start
			<-resume
		}
		return nil
	})
	r.meta.heard.Store(nil)
	r.start()
	eventually(t, "the walk has come to the segment", stalled.Load)
	defer time.AfterFunc(100*time.Millisecond, func() { close(resume) }).Stop() // a snapshot that does not wait is over by then
	r.expect(r.asOf(takeSnapshot(r)), 0, append(fill('a', 10), fill('b', 5)...))
}
