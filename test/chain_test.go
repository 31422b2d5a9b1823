package test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
)

const (
	chainDirs   = 4
	recordSize  = 64
	ringRecords = 48
	ringStride  = 4*kib + recordSize
)

// link is one call of a chain: a write, or else a rename. Two clients take turns, and each call begins when the last has returned.
type link struct {
	path, from string
	offset     int // negative for an append
}

func tokenPath(number int) string { return fmt.Sprintf("d%d/token%d", number%chainDirs, number) }

func linkAt(number int) link {
	side, slot := number%2, number/10%ringRecords*ringStride
	switch number % 5 {
	case 0:
		return link{path: fmt.Sprintf("d%d/log", side), offset: -1}
	case 1:
		return link{path: fmt.Sprintf("d%d/ring", 2+side), offset: slot}
	case 2:
		return link{path: "d1/shared", offset: slot + side*recordSize}
	case 3:
		return link{path: fmt.Sprintf("d%d/growing", 3-side), offset: number / 10 * recordSize}
	}
	return link{path: tokenPath(number), from: tokenPath(max(number-5, 0))}
}

func chainRecord(number int) []byte { return fmt.Appendf(nil, "%*d\n", recordSize-1, number) }

// chainState is the files after some calls, by path.
type chainState map[string][]byte

func newChainState() chainState {
	state := chainState{tokenPath(0): nil}
	for number := range 10 {
		if l := linkAt(number); l.from == "" {
			state[l.path] = nil
		}
	}
	return state
}

func (s chainState) apply(number int) {
	l := linkAt(number)
	if l.from != "" {
		delete(s, l.from)
		s[l.path] = nil
		return
	}
	if l.offset < 0 {
		l.offset = len(s[l.path])
	}
	s[l.path] = append(s[l.path], make([]byte, max(l.offset+recordSize-len(s[l.path]), 0))...)
	copy(s[l.path][l.offset:], chainRecord(number))
}

func readChainState(t *testing.T, root string) chainState {
	state := chainState{}
	for dir := range chainDirs {
		for _, entry := range listing(t, fmt.Sprint(root, "/d", dir)) {
			path := fmt.Sprint("d", dir, "/", entry.Name())
			state[path] = []byte(readText(t, filepath.Join(root, path)))
		}
	}
	return state
}

func (s chainState) hash() string {
	sum := sha256.New()
	for _, path := range slices.Sorted(maps.Keys(s)) {
		_, _ = fmt.Fprintf(sum, "%s %x\n", path, sha256.Sum256(s[path]))
	}
	return fmt.Sprintf("%x", sum.Sum(nil))
}

// chain has two mounts write dependent records, and never syncs or closes a file.
type chain struct {
	mounts   [2]string
	returned atomic.Int64
	files    map[string]*os.File
}

// newChain pins its directories to different shards.
func newChain(t *testing.T, a, b string, shards int) *chain {
	for dir := range chainDirs {
		must(t, os.Mkdir(fmt.Sprint(a, "/d", dir), 0o755))
		plait(t, "layout", "set", "--stripe-size", "16k", "--shard", fmt.Sprint(dir%shards), fmt.Sprint(a, "/d", dir)).succeeds(t)
	}
	for path := range newChainState() {
		writeText(t, filepath.Join(a, path), "")
	}
	return &chain{mounts: [2]string{a, b}, files: map[string]*os.File{}}
}

func (c *chain) extend(t *testing.T) {
	number := int(c.returned.Load())
	l, mount := linkAt(number), c.mounts[number%2]
	path := filepath.Join(mount, l.path)
	if l.from == "" && c.files[path] == nil {
		flags := os.O_WRONLY
		if l.offset < 0 {
			flags |= os.O_APPEND
		}
		f, err := os.OpenFile(path, flags, 0)
		must(t, err)
		c.files[path] = f
	}
	switch {
	case l.from != "":
		must(t, os.Rename(filepath.Join(mount, l.from), path))
	case l.offset < 0:
		_, err := c.files[path].Write(chainRecord(number))
		must(t, err)
	default:
		writeAt(t, c.files[path], chainRecord(number), int64(l.offset))
	}
	c.returned.Add(1)
}

func (c *chain) close(t *testing.T) {
	for _, f := range c.files {
		must(t, f.Close())
	}
}

// cut is a snapshot of a chain, which must hold from least to most calls.
type cut struct {
	name        string
	least, most int
	hash        string
}

// snapshot has take make one, once the chain has got further than the last.
func (c *chain) snapshot(t *testing.T, name string, take func(name string)) *cut {
	start := c.returned.Load()
	eventually(t, "the chain grows", func() bool { return c.returned.Load() > start+10 })
	least := int(c.returned.Load())
	take(name)
	return &cut{name: name, least: least, most: int(c.returned.Load()) + 1}
}

// wantPrefixes takes the cuts in order, and notes their hashes.
func wantPrefixes(t *testing.T, below func(snapshot string) string, cuts []*cut) {
	model, length := newChainState(), 0
	for _, c := range cuts {
		found := readChainState(t, below(c.name))
		for ; length < c.least || !maps.EqualFunc(model, found, bytes.Equal); length++ {
			if length >= c.most {
				t.Fatalf("%s is no prefix of %d to %d calls; it has %v", c.name, c.least, c.most, slices.Sorted(maps.Keys(found)))
			}
			model.apply(length)
		}
		c.hash = found.hash()
	}
}

func wantHashes(t *testing.T, after string, below func(snapshot string) string, cuts []*cut) {
	for _, c := range cuts {
		if got := readChainState(t, below(c.name)).hash(); got != c.hash {
			t.Fatalf("after %s, %s has the hash %s, and had %s", after, c.name, got, c.hash)
		}
	}
	t.Logf("%d snapshots hash the same after %s", len(cuts), after)
}
