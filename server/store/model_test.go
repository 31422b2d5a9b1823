package store

import (
	"bytes"
	"fmt"
	"slices"
	"sort"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// A modelled file has data in three windows: at its start, and across the ends of a range and of a segment.
const windowSize = 48 * kib

var windows = [...]int64{0, rangeSize - windowSize/2, wire.SegmentSize - windowSize/2}

// promise is what a file may hold after a loss of power: at each place, the byte of any one version.
// The first is the one that was last synced, and the last is the present one.
type promise struct {
	inode      uint64
	generation uint32
	versions   [][]byte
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

func (m *modelled) shorten(place int) {
	p := m.promise.with(func(version []byte) { clear(version[place:]) })
	p.generation++
	m.set(p)
	must(m.t, m.truncateTo(p.inode, p.generation, offsetOf(place)))
	p.versions = slices.Clone(p.versions)
	for i, version := range p.versions {
		p.versions[i] = append(slices.Clip(version[:place]), make([]byte, len(version)-place)...)
	}
	m.set(p)
}

func TestAFileMatchesItsModelThroughRestartsAndLossesOfPower(t *testing.T) {
	meta := newMockMeta(t)
	places := rapid.Custom(func(t *rapid.T) int {
		block := rapid.IntRange(0, len(windows)*windowSize/wire.BlockSize-1).Draw(t, "block")
		return block*wire.BlockSize + rapid.SampledFrom([]int{0, 0, 1, 777, wire.BlockSize - 1}).Draw(t, "within")
	})
	lengths := rapid.SampledFrom([]int{1, 100, wire.BlockSize, wire.BlockSize + 1, 3 * wire.BlockSize, windowSize})
	rapid.Check(t, func(t *rapid.T) {
		m := &modelled{rig: startRig(t, meta, newFragileDisk(tempDir(t))), promise: newPromise(1)}
		write := func(t *rapid.T) {
			m.write(places.Draw(t, "place"), lengths.Draw(t, "length"), rapid.Byte().Draw(t, "value"))
		}
		t.Repeat(map[string]func(*rapid.T){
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
				}
			},
		})
		m.settle()
		m.promise.check(m.rig)
	})
}

func TestPowerMayFailAtEveryStep(t *testing.T) {
	m := &modelled{rig: newRig(t), promise: newPromise(1)}
	type outage struct {
		name    string
		left    image
		promise promise
	}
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
	m.write(100, 3*wire.BlockSize, 'a')
	m.write(2*windowSize, windowSize, 'b') // across two segments
	m.sync()
	m.write(2000, wire.BlockSize, 'c') // into sealed blocks
	m.write(2*windowSize+windowSize/2-10, 20, 'd')
	m.sync()
	m.seal()
	m.shorten(5000) // drops one segment and cuts the other
	m.write(windowSize, windowSize, 'e')
	m.sync()
	m.kill()

	for _, o := range outages {
		t.Run(o.name, func(t *testing.T) {
			r := startRig(t, m.meta, o.left.restore(t))
			found := o.promise.check(r)
			if found.generation > 0 && o.promise.present()[windowSize] == 0 { // the metadata server repeats its order
				must(t, r.truncateTo(1, found.generation, 5000))
				clear(found.present()[5000:])
				found.check(r)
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
