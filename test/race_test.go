package test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// races have both clients at work at once.
var races = []behaviour{
	{"appends land whole and in order", racingAppends},
	{"unaligned writers work side by side", sideBySide},
	{"truncation among running writers", truncationAmongWriters},
	{"a reader keeps up with a growing file", growingUnderAReader},
	{"replacing by rename is atomic", atomicReplacement},
	{"one exclusive create wins", exclusiveCreates},
	{"a create never fails for a removal", createsAndRemovals},
	{"a listing skips nothing while names come and go", listingDuringChanges},
	{"directory positions hold", func(t *testing.T, a, b string) { directoryPositions(t, a, b, sizes{20, 200, 1000, 10000}.pick()) }},
	{"crossing renames and creates end", crossingRenames},
	{"a lock protects a journalled update", journalledUpdates},
}

// raceRounds is how often each side of a race has its turn.
var raceRounds = sizes{guest: 8, host: 50, guestSoak: 300, hostSoak: 5000}.pick()

func createExclusively(path string) error {
	fd, err := unix.Open(path, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o644)
	if err != nil {
		return err
	}
	return unix.Close(fd)
}

func racingAppends(t *testing.T, a, b string) {
	line := func(side, i int) string { return fmt.Sprintf("%d %d %s\n", side, i, strings.Repeat("x", i*1237%6000)) }
	const flags = os.O_WRONLY | os.O_CREATE | os.O_APPEND
	files := []*os.File{openFile(t, a+"log", flags), openFile(t, b+"log", flags)}
	const inTurns = 4
	for i := range 2 * inTurns {
		_, err := files[i%2].WriteString(line(i%2, i/2))
		must(t, err)
	}
	onBoth(t, a, b, func(t *testing.T, side int, _ string) {
		for i := range raceRounds {
			_, err := files[side].WriteString(line(side, inTurns+i))
			must(t, err)
		}
	})
	log := readText(t, a+"log")
	var next [2]int
	for got := range strings.Lines(log) {
		side := int(got[0] & 1)
		if got != line(side, next[side]) {
			t.Fatalf("after %v lines of each writer comes one of %d bytes: %.20q", next, len(got), got)
		}
		next[side]++
	}
	wantEqual(t, "the lines of each writer", next, [2]int{inTurns + raceRounds, inTurns + raceRounds})
	wantContent(t, b+"log", []byte(log))
}

func sideBySide(t *testing.T, a, b string) {
	const record, ranks = 41_003, 4
	want := someNoise(1, 2*min(raceRounds, 1000)*record)
	writeText(t, a+"f", "")
	var confirmed atomic.Int64 // the end of some write that has returned
	var writers []func(*testing.T)
	for rank := range ranks {
		f := openFile(t, []string{a, b}[rank%2]+"f", os.O_RDWR)
		writers = append(writers, func(t *testing.T) {
			for offset := rank * record; offset < len(want); offset += ranks * record {
				writeAt(t, f, want[offset:][:record], int64(offset))
				confirmed.Store(int64(offset + record))
			}
		})
	}
	var last unix.Stat_t
	during(t, func(t *testing.T) { together(t, writers...) }, func(t *testing.T) {
		for _, dir := range []string{a, b} {
			least := max(confirmed.Load(), last.Size)
			now := lstat(t, dir+"f")
			if now.Size < least || now.Size > int64(len(want)) || mtime(now) < mtime(last) {
				t.Fatalf("size %d and mtime %v follow size %d and mtime %v", now.Size, now.Mtim, least, last.Mtim)
			}
			last = now
		}
	})
	wantContent(t, a+"f", want)
	wantContent(t, b+"f", want)
}

// A write that began after the last truncation stays, and one that ended before it began is gone.
func truncationAmongWriters(t *testing.T, a, b string) {
	const record = 1001
	files := []*os.File{openFile(t, a+"f", os.O_RDWR|os.O_CREATE), openFile(t, b+"f", os.O_RDWR)}
	var begun, ended [2]atomic.Int64
	var gone, unsure [2]int64
	content := func(index int64) []byte { return bytes.Repeat([]byte{byte(1 + index%255)}, record) }
	write := func(t *testing.T, side int) {
		index := 2*(begun[side].Add(1)-1) + int64(side)
		writeAt(t, files[side], content(index), index*record)
		ended[side].Add(1)
	}
	onBoth(t, a, b, func(t *testing.T, side int, _ string) {
		for i := range 2 * raceRounds {
			write(t, side)
			if side == 1 && i%3 == 0 && i < raceRounds {
				gone = [2]int64{ended[0].Load(), ended[1].Load()}
				must(t, files[side].Truncate(0))
				unsure = [2]int64{begun[0].Load(), begun[1].Load()}
			}
		}
	})
	got := readAt(t, files[0], make([]byte, 4*raceRounds*record+1), 0)
	if len(got) != 4*raceRounds*record {
		t.Fatalf("the file has %d bytes, want %d", len(got), 4*raceRounds*record)
	}
	for index := range int64(4 * raceRounds) {
		switch part := got[index*record:][:record]; {
		case index/2 < gone[index%2]:
			wantBytes(t, fmt.Sprint("truncated record ", index), part, make([]byte, record))
		case index/2 >= unsure[index%2]:
			wantBytes(t, fmt.Sprint("record ", index), part, content(index))
		}
	}
	wantContent(t, b+"f", got)
}

func atomicReplacement(t *testing.T, a, b string) {
	version := func(n int) string { return strings.Repeat(fmt.Sprintf("%7d ", n), 700) }
	writeText(t, a+"current", version(0))
	var published atomic.Int64
	during(t, func(t *testing.T) {
		for n := 1; n <= raceRounds; n++ {
			writeText(t, a+"next", version(n))
			must(t, unix.Rename(a+"next", a+"current"))
			published.Store(int64(n))
		}
	}, func(t *testing.T) {
		least := int(published.Load())
		got := readText(t, b+"current")
		var n int
		if _, err := fmt.Sscan(got, &n); err != nil || got != version(n) || n < least {
			t.Fatalf("read %d bytes of version %d, after version %d was in place", len(got), n, least)
		}
	})
}

func exclusiveCreates(t *testing.T, a, b string) {
	winners := make([]atomic.Int32, raceRounds)
	onBoth(t, a, b, func(t *testing.T, _ int, dir string) {
		for i := range winners {
			if err := createExclusively(dir + strconv.Itoa(i)); err == nil {
				winners[i].Add(1)
			} else {
				wantError(t, "the loser's create", err, unix.EEXIST)
			}
		}
	})
	for i := range winners {
		wantEqual(t, fmt.Sprint("the winners of name ", i), winners[i].Load(), 1)
	}
}

func createsAndRemovals(t *testing.T, a, b string) {
	onBoth(t, a, b, func(t *testing.T, _ int, dir string) {
		for range raceRounds {
			writeText(t, dir+"f", "text")
			if err := unix.Unlink(dir + "f"); !errors.Is(err, unix.ENOENT) {
				must(t, err)
			}
		}
	})
	wantEqual(t, "the names", names(t, a)+names(t, b), "")
}

func crossingRenames(t *testing.T, a, b string) {
	must(t, errors.Join(os.MkdirAll(a+"0/tree", 0o755), os.MkdirAll(a+"1/tree", 0o755)))
	onBoth(t, a, b, func(t *testing.T, side int, dir string) {
		ours, theirs, name := fmt.Sprint(dir, side, "/"), fmt.Sprint(dir, 1-side, "/"), fmt.Sprint("file", side)
		for range raceRounds / 2 {
			must(t, createExclusively(ours+name))
			must(t, unix.Rename(ours+name, theirs+name))
			must(t, unix.Unlink(theirs+name))
			// If both of these moves took place, the two trees would hold each other and be lost.
			switch err := unix.Rename(ours+"tree", theirs+"tree/guest"); {
			case err == nil:
				must(t, unix.Rename(theirs+"tree/guest", ours+"tree"))
			case !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.EINVAL):
				t.Fatal(err)
			}
		}
	})
	for _, dir := range []string{a + "0", a + "1", b + "0", b + "1"} {
		wantEqual(t, "the names in "+dir, names(t, dir)+"/"+names(t, dir+"/tree"), "tree/")
	}
}

// This is what a database asks of a disk: under a lock, it sees all that the lock's last holder did.
func journalledUpdates(t *testing.T, a, b string) {
	const page = 1024
	state := func(n int) []byte { return bytes.Repeat(fmt.Appendf(nil, "%7d ", n), (1+n%7)*page/8) }
	must(t, os.WriteFile(a+"db", state(0), 0o644))
	rounds := raceRounds / 2
	onBoth(t, a, b, func(t *testing.T, _ int, dir string) {
		db := openFile(t, dir+"db", os.O_RDWR)
		for range rounds {
			must(t, unix.FcntlFlock(db.Fd(), unix.F_OFD_SETLKW, &unix.Flock_t{Type: unix.F_WRLCK, Start: 1 << 30, Len: 1}))
			must(t, createExclusively(dir+"journal"))
			got := readAt(t, db, make([]byte, 8*page), 0)
			var n int
			_, err := fmt.Sscan(string(got), &n)
			must(t, err)
			wantBytes(t, fmt.Sprint("state ", n), got, state(n))
			writeAt(t, db, state(n+1), 0)
			must(t, errors.Join(db.Truncate(int64(len(state(n+1)))), unix.Unlink(dir+"journal")))
			must(t, unix.FcntlFlock(db.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK}))
		}
	})
	wantContent(t, b+"db", state(2*rounds))
}

func shrinkingUnderReaders(t *testing.T, a, b string) {
	const short = 6000
	bothWays(t, a, b, func(a, b string) {
		want := someNoise(1, 5*block)
		must(t, os.WriteFile(b+"f", want, 0o644))
		cutter, f := openFile(t, b+"f", os.O_WRONLY), openFile(t, a+"f", os.O_RDONLY)
		read := func(t *testing.T) []byte { return readAt(t, f, make([]byte, len(want)), 0) }
		reader := func(t *testing.T) { wantBytes(t, "what is never cut", read(t)[:short], want[:short]) }
		during(t, func(t *testing.T) {
			for range (sizes{3, 40, 50, 1000}).pick() {
				must(t, cutter.Truncate(short))
				wantBytes(t, "a read after the truncation", read(t), want[:short])
				writeAt(t, cutter, want[short:], short)
				wantBytes(t, "a read after the write", read(t), want)
			}
		}, reader, reader)
	})
}

// The writer's next recall is on its way whenever the reader learns the size.
func growingUnderAReader(t *testing.T, a, b string) {
	const descheduled = 10 * time.Millisecond // see docs/semantics.md
	for _, flags := range []int{os.O_RDONLY, os.O_RDWR} {
		name := fmt.Sprint("f", flags)
		writer, reader := openFile(t, b+name, os.O_WRONLY|os.O_CREATE), openFile(t, a+name, flags)
		var blocks, reads atomic.Int64
		grow := func(t *testing.T) {
			if blocks.Load() > 16*reads.Load() { // which bounds the file
				time.Sleep(time.Millisecond)
				return
			}
			writeAt(t, writer, someNoise(uint64(blocks.Load()), block), blocks.Load()*block)
			blocks.Add(1)
		}
		grow(t)
		during(t, func(t *testing.T) {
			for reads.Add(1) <= 4*int64(raceRounds) {
				last, start := blocks.Load()-1, time.Now()
				got := readAt(t, reader, make([]byte, block), last*block)
				if len(got) > 0 || time.Since(start) < descheduled {
					wantBytes(t, "the last block", got, someNoise(uint64(last), block))
				}
				if flags == os.O_RDWR {
					writeAt(t, reader, someNoise(0, 1), 0)
				}
			}
		}, grow)
	}
}
