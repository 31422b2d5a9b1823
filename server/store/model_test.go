package store

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"math"
	"os"
	"slices"
	"sort"
	"sync"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// Each case restarts a server several times, so there are fewer than usual, unless a number is asked for.
func TestMain(m *testing.M) {
	if os.Getenv("RAPID_CHECKS") == "" {
		if err := flag.Set("rapid.checks", "40"); err != nil {
			panic(err)
		}
	}
	m.Run()
}

// A modelled file has data in three windows: at its start, and across the ends of a range and of a segment.
const (
	windowSize   = 48 * kib
	windowBlocks = len(windows) * windowSize / wire.BlockSize
)

var windows = [...]int64{0, rangeSize - windowSize/2, wire.SegmentSize - windowSize/2}

// promise is what a file may hold after a loss of power: at each place, the byte of any one version.
// The first is the one that was last synced, and the last is the present one.
type promise struct {
	inode      uint64
	generation uint32
	versions   [][]byte

	pending    *pb.Order // is under way, and zeroes the places from start to end
	start, end int
}

func newPromise(inode uint64) promise {
	return promise{inode: inode, versions: [][]byte{make([]byte, len(windows)*windowSize)}}
}

func (p promise) present() []byte { return p.versions[len(p.versions)-1] }

// with returns p with a further version.
func (p promise) with(change func(version []byte)) promise {
	next := slices.Clone(p.present())
	change(next)
	p.versions = append(slices.Clip(p.versions), next)
	return p
}

func offsetOf(place int) int64 { return windows[place/windowSize] + int64(place%windowSize) }

func commonPrefix(a, b []byte) int {
	return sort.Search(len(a), func(last int) bool { return !bytes.Equal(a[:last+1], b[:last+1]) })
}

// check reads the file, and returns it as the only version.
func (p promise) check(r *rig) promise {
	r.t.Helper()
	var extents []wire.Extent
	for _, start := range windows {
		extents = append(extents, cutUp(start, windowSize)...)
	}
	got, err := r.readList(r.access(p.inode, p.generation), extents...)
	must(r.t, err)
	for place := 0; place < len(got); {
		longest := 0
		for _, version := range p.versions {
			longest = max(longest, commonPrefix(got[place:], version[place:]))
		}
		if longest == 0 {
			r.t.Fatalf("byte %d is %d, which it has not been since the last sync", offsetOf(place), got[place])
		}
		place += longest
	}
	p.versions = [][]byte{got}
	return p
}

// modelled does each thing to a server and to a promise, which allows for the thing while it is under way.
type modelled struct {
	*rig
	mu      sync.Mutex
	promise promise
	room    room
}

func (m *modelled) set(p promise) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.promise = p
}

func (m *modelled) current() wire.Access { return m.access(m.promise.inode, m.promise.generation) }

func (m *modelled) write(place, length int, value byte) {
	data := fill(value, min(length, windowSize-place%windowSize))
	m.set(m.promise.with(func(version []byte) { copy(version[place:], data) }))
	must(m.t, m.writeAt(m.current(), offsetOf(place), data))
	m.room.write(place, len(data))
}

func (m *modelled) settle() {
	p := m.promise
	p.versions = [][]byte{p.present()}
	m.set(p)
}

func (m *modelled) sync() {
	must(m.t, m.syncFile(m.current()))
	m.settle()
}

func (m *modelled) seal() {
	must(m.t, m.cache.sweep(time.Now()))
	m.settle()
}

// zero sends an order that durably zeroes the places from start to end.
func (m *modelled) zero(start, end int, order *pb.Order) {
	p := m.promise.with(func(version []byte) { clear(version[start:end]) })
	p.generation, order.Truncation.Epoch = p.generation+1, m.current().Epoch
	p.pending, p.start, p.end = order, start, end
	m.set(p)
	must(m.t, m.send(proto.CloneOf(order)))
	p.pending, p.versions = nil, slices.Clone(p.versions)
	for i, version := range p.versions {
		p.versions[i] = slices.Clone(version)
		clear(p.versions[i][start:end])
	}
	m.set(p)
}

func (m *modelled) shorten(place int) {
	cut := &pb.Truncation{Inode: m.promise.inode, Generation: m.promise.generation + 1, Size: offsetOf(place), Layout: oneDatafile()}
	m.zero(place, len(m.promise.present()), &pb.Order{Truncation: cut})
	m.room.cut(place)
}

func (m *modelled) punch(place, length int, keepRoom bool) {
	length = min(length, windowSize-place%windowSize)
	if keepRoom {
		m.reserve(place, length)
	}
	m.zero(place, place+length, punching(m.promise.inode, m.promise.generation+1, offsetOf(place), int64(length), keepRoom))
	m.room.punch(place, length, keepRoom)
}

func (m *modelled) reserve(place, length int) {
	length = min(length, windowSize-place%windowSize)
	order := reserving(m.promise.inode, offsetOf(place), int64(length))
	order.Survey.TruncateGeneration = m.promise.generation
	must(m.t, m.send(order))
	m.room.reserve(place, length)
}

// room models which blocks are held, and how far each is written.
type room struct {
	held [windowBlocks]bool
	fill [windowBlocks]int
}

func blocksOf(place, length int, visit func(block, start, end int)) {
	for piece := range (wire.Extent{Offset: int64(place), Length: length}).Pieces() {
		start := int(piece.Offset % wire.BlockSize)
		visit(int(piece.Offset/wire.BlockSize), start, start+piece.Length)
	}
}

func (r *room) write(place, length int) {
	blocksOf(place, length, func(b, _, end int) { r.held[b], r.fill[b] = true, max(r.fill[b], end) })
}

func (r *room) reserve(place, length int) {
	blocksOf(place, length, func(b, _, _ int) { r.held[b] = true })
}

func (r *room) cut(place int) { r.punch(place, windowBlocks*wire.BlockSize-place, false) }

func (r *room) punch(place, length int, keepRoom bool) {
	blocksOf(place, length, func(b, start, end int) {
		if end >= r.fill[b] {
			r.fill[b] = min(r.fill[b], start)
		}
		if end-start == wire.BlockSize {
			r.held[b] = keepRoom
		}
	})
}

func (r *room) seek(from int) (data, hole int64) {
	data, hole = math.MaxInt64, offsetOf(from)
	for b, fill := range r.fill {
		start := offsetOf(b * wire.BlockSize)
		if fill > 0 && b >= from/wire.BlockSize {
			data = min(data, max(start, offsetOf(from)))
		}
		if fill > 0 && blockStart(hole) == start {
			hole = start + wire.BlockSize
		}
	}
	return data, hole
}

func (m *modelled) checkRoom(from int) {
	var end, blocks int64
	data, hole := m.room.seek(from)
	for b, fill := range m.room.fill {
		if m.room.held[b] {
			blocks++
		}
		if fill > 0 {
			end = offsetOf(b*wire.BlockSize) + int64(fill)
		}
	}
	m.expectTally(1, end, blocks)
	gotData := m.surveyed(&pb.Survey{Inode: 1, DataFrom: new(offsetOf(from))}).Found
	if gotHole := m.surveyed(&pb.Survey{Inode: 1, HoleFrom: new(offsetOf(from))}).Found; gotData != data || gotHole != hole {
		m.t.Fatalf("from %d there is data at %d and a hole at %d, want %d and %d", offsetOf(from), gotData, gotHole, data, hole)
	}
}

// findRoom reads the tables, which after a loss of power may be any that cover the bytes that are left.
func findRoom(r *rig, present []byte) (found room) {
	for b := range found.held {
		offset := offsetOf(b * wire.BlockSize)
		entry := make(entries, entrySize)
		if f, err := r.openFile(segmentID{inode: 1, index: uint64(offset / wire.SegmentSize)}); err == nil {
			must(r.t, errors.Join(readPadded(f, entry, entryOffset(offset%wire.SegmentSize)), f.Close()))
		}
		found.held[b], found.fill[b] = entry.held(0), entry.fill(0)
		if filled := len(bytes.TrimRight(present[b*wire.BlockSize:][:wire.BlockSize], "\x00")); found.fill[b] < filled {
			r.t.Fatalf("the block at %d holds %d bytes, and counts %d", offset, filled, found.fill[b])
		}
	}
	return found
}

var (
	places = rapid.Custom(func(t *rapid.T) int {
		block := rapid.IntRange(0, windowBlocks-1).Draw(t, "block")
		return block*wire.BlockSize + rapid.SampledFrom([]int{0, 0, 1, 777, wire.BlockSize - 1}).Draw(t, "within")
	})
	lengths = rapid.SampledFrom([]int{1, 100, wire.BlockSize, wire.BlockSize + 1, 3 * wire.BlockSize, windowSize})
)

func (m *modelled) actions() map[string]func(*rapid.T) {
	write := func(t *rapid.T) {
		m.write(places.Draw(t, "place"), lengths.Draw(t, "length"), rapid.Byte().Draw(t, "value"))
	}
	actions := map[string]func(*rapid.T){
		"write": write, "write more": write, "write still more": write,
		"read": func(t *rapid.T) {
			place := places.Draw(t, "place")
			length := min(lengths.Draw(t, "length"), windowSize-place%windowSize)
			m.expect(m.current(), offsetOf(place), m.promise.present()[place:][:length])
		},
		"sync":     func(*rapid.T) { m.sync() },
		"seal":     func(*rapid.T) { m.seal() },
		"evict":    func(t *rapid.T) { must(t, m.cache.evict(0)) },
		"truncate": func(t *rapid.T) { m.shorten(places.Draw(t, "place")) },
		"punch": func(t *rapid.T) {
			m.punch(places.Draw(t, "place"), lengths.Draw(t, "length"), rapid.Bool().Draw(t, "keep room"))
		},
		"reserve": func(t *rapid.T) { m.reserve(places.Draw(t, "place"), lengths.Draw(t, "length")) },
		"survey":  func(t *rapid.T) { m.checkRoom(places.Draw(t, "place")) },
		"restart": func(t *rapid.T) {
			switch rapid.SampledFrom([]string{"stop", "kill", "power"}).Draw(t, "how") {
			case "stop":
				m.stop()
				m.start()
				m.settle()
			case "kill":
				m.kill()
				m.start()
			case "power":
				m.powerCycle(keepAtRandom(rapid.Uint64().Draw(t, "seed")))
				m.set(m.promise.check(m.rig))
				m.room = findRoom(m.rig, m.promise.present())
			}
		},
	}
	if m.flash != nil {
		actions["demote"] = func(t *rapid.T) { m.demote(1, rapid.Uint64Range(0, 1).Draw(t, "segment")) }
		actions["leave the flash"] = func(t *rapid.T) {
			must(t, m.flash.evictIfDemoted(segmentID{inode: 1, index: rapid.Uint64Range(0, 1).Draw(t, "segment")}))
		}
		actions["fill no more than the flash"] = func(*rapid.T) { m.checkFlash() }
	}
	return actions
}

// drawRig returns a server without flash, or with more or less than a modelled file needs, for a job or for none.
func drawRig(t *rapid.T) *rig {
	size := rapid.SampledFrom([]int64{0, 0, 96 * kib, mib}).Draw(t, "flash")
	if size == 0 {
		return newRig(t)
	}
	meta := newMockMeta(t)
	if rapid.Bool().Draw(t, "a job's") {
		meta.addJobs(time.Hour)
		meta.checkpoints.Store(uint64(1), &pb.Checkpoint{Job: 1, Version: 1})
	}
	return newFlashRig(t, serverID, meta, size)
}

func TestAFileMatchesItsModelThroughRestartsAndLossesOfPower(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		m := &modelled{rig: drawRig(t), promise: newPromise(1)}
		t.Repeat(m.actions())
		m.settle()
		m.promise.check(m.rig)
		m.checkRoom(0)
	})
}

type outage struct {
	name    string
	left    image
	promise promise
}

// recordOutages notes what a loss of power may leave before each call to the disk from now on.
func (m *modelled) recordOutages() *[]outage {
	var outages []outage
	m.disk.intercept(func(call string) error {
		m.mu.Lock()
		defer m.mu.Unlock()
		dataAlone := func(offset int64) bool { return offset < 0 || offset >= tableSize }
		tableAlone := func(offset int64) bool { return offset < tableSize }
		for _, keep := range []chooser{keepNothing, dataAlone, tableAlone, keepAtRandom(uint64(len(outages)))} {
			outages = append(outages, outage{fmt.Sprintf("%d before %s", len(outages), call), m.disk.image(keep), m.promise})
		}
		return nil
	})
	return &outages
}

func TestPowerMayFailAtEveryStep(t *testing.T) {
	t.Parallel()
	m := &modelled{rig: newRig(t), promise: newPromise(1)}
	outages := m.recordOutages()
	m.write(100, 3*wire.BlockSize, 'a')
	m.write(2*windowSize, windowSize, 'b') // across two segments
	m.sync()
	m.write(2000, wire.BlockSize, 'c') // into sealed blocks
	m.write(2*windowSize+windowSize/2-10, 20, 'd')
	m.sync()
	m.seal()
	m.punch(2*windowSize+777, windowSize-5000, false) // sealed, across two segments, with ragged ends
	m.punch(3000, 2*wire.BlockSize, true)
	m.reserve(windowSize, windowSize)
	m.seal()
	m.shorten(5000) // drops one segment and cuts the other
	m.write(windowSize, windowSize, 'e')
	m.sync()
	m.surviveOutages(t, outages)
}

func (m *modelled) surviveOutages(t *testing.T, outages *[]outage) {
	m.kill()
	for _, o := range *outages {
		t.Run(o.name, func(t *testing.T) {
			r := startRig(t, m.meta, o.left.restore(t))
			found := o.promise.check(r)
			if found.pending != nil { // the metadata server repeats its order
				must(t, r.send(found.pending))
				clear(found.present()[found.start:found.end])
				found.check(r)
			}
			(&modelled{rig: r, room: findRoom(r, found.present())}).checkRoom(0)
			if r.flash != nil {
				r.checkLeavingChangesNothing(found)
			}
		})
	}
}

func TestARemovalThatPowerCutShortCanBeRepeated(t *testing.T) {
	r := newRig(t)
	access := r.access(1, 0)
	r.writeSynced(access, wire.SegmentSize-10, fill('a', 20))
	var images []image
	r.disk.intercept(func(string) error {
		images = append(images, r.disk.image(keepNothing), r.disk.image(keepAtRandom(uint64(len(images)))))
		return nil
	})
	must(t, r.send(&pb.Order{Removals: []uint64{1}}))
	r.kill()
	for _, left := range images {
		r = startRig(t, r.meta, left.restore(t))
		must(t, r.send(&pb.Order{Removals: []uint64{1}}))
		r.powerCycle(keepNothing)
		if ids, err := r.segmentsOf(1); err != nil || len(ids) > 0 {
			t.Fatalf("the removal left %v, %v", ids, err)
		}
		r.kill()
	}
}
