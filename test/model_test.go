package test

import (
	"errors"
	"flag"
	"fmt"
	"hash/crc32"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"
)

// step is one operation of the model test. Each operation uses the fields that it needs.
type step struct {
	Op             string
	Side           int
	Path, Other    string
	Slot           int
	Offset, Length int
}

func (s step) GoString() string {
	return fmt.Sprintf("side %d: %s (%s, %s, slot %d, %d+%d)", s.Side, s.Op, s.Path, s.Other, s.Slot, s.Offset, s.Length)
}

// actor carries out steps in one directory, with descriptors of its own.
type actor struct {
	root   string
	prefix string // of each name, so that two actors can keep out of each other's way
	side   int
	slots  [2]int
}

func (x *actor) name(path string) string {
	return x.prefix + strings.ReplaceAll(path, "/", "/"+x.prefix)
}
func (x *actor) at(path string) string { return x.root + x.name(path) }

func (x *actor) closeSlot(slot int) (err error) {
	if x.slots[slot] >= 0 {
		err = unix.Close(x.slots[slot])
	}
	x.slots[slot] = -1
	return err
}

// operation returns what a program would see: an errno, a result, or nil.
type operation func(x *actor, s step) any

func opening(flags int) operation {
	return func(x *actor, s step) any {
		fd, err := unix.Open(x.at(s.Path), flags|unix.O_RDWR|unix.O_CLOEXEC, 0o644)
		if err == nil {
			err, x.slots[s.Slot] = x.closeSlot(s.Slot), fd
		}
		return err
	}
}

func renaming(flags uint) operation {
	return func(x *actor, s step) any { return rename(x.at(s.Path), x.at(s.Other), flags) }
}

func allocating(mode uint32) operation {
	return func(x *actor, s step) any {
		return unix.Fallocate(x.slots[s.Slot], mode, int64(s.Offset), int64(s.Length))
	}
}

func writing(x *actor, s step) any {
	n, err := unix.Pwrite(x.slots[s.Slot], someNoise(uint64(s.Offset), s.Length), int64(s.Offset))
	return fmt.Sprint(n, err)
}

func reading(fd, offset, length int) string {
	buf := make([]byte, length)
	n, err := unix.Pread(fd, buf, int64(offset))
	return fmt.Sprintf("%d bytes with sum %x, %v", n, crc32.ChecksumIEEE(buf[:max(n, 0)]), err)
}

// describe leaves out what file systems are free to choose.
func describe(stat *unix.Stat_t, err error) string {
	if err != nil || stat.Mode&unix.S_IFMT == unix.S_IFDIR {
		return fmt.Sprintf("mode %o, %v", stat.Mode, err)
	}
	return fmt.Sprintf("mode %o, %d links, %d bytes", stat.Mode, stat.Nlink, stat.Size)
}

// ownRecord writes and reads a part of the shared file that is this side's alone, in blocks that are not.
func ownRecord(x *actor, s step) any {
	const record = 1500
	fd, err := unix.Open(x.root+"shared", unix.O_RDWR|unix.O_CREAT|unix.O_CLOEXEC, 0o644)
	if err != nil {
		return err
	}
	offset := (s.Offset%40*2 + x.side) * record
	_, err = unix.Pwrite(fd, someNoise(uint64(s.Length), record), int64(offset))
	return fmt.Sprint(err, reading(fd, offset, record), unix.Close(fd))
}

var operations = map[string]operation{
	"open":           opening(0),
	"open, create":   opening(unix.O_CREAT),
	"open, excl":     opening(unix.O_CREAT | unix.O_EXCL),
	"open, truncate": opening(unix.O_CREAT | unix.O_TRUNC),
	"open, append":   opening(unix.O_CREAT | unix.O_APPEND),
	"rename":         renaming(0),
	"rename, keep":   renaming(unix.RENAME_NOREPLACE),
	"exchange":       renaming(unix.RENAME_EXCHANGE),
	"allocate":       allocating(0),
	"punch":          allocating(punchHole),
	"zero":           allocating(unix.FALLOC_FL_ZERO_RANGE),
	"write":          writing,
	"own record":     ownRecord,

	"close":     func(x *actor, s step) any { return x.closeSlot(s.Slot) },
	"read":      func(x *actor, s step) any { return reading(x.slots[s.Slot], s.Offset/2, 4*s.Length) },
	"fsync":     func(x *actor, s step) any { return unix.Fsync(x.slots[s.Slot]) },
	"ftruncate": func(x *actor, s step) any { return unix.Ftruncate(x.slots[s.Slot], int64(s.Offset)) },
	"truncate":  func(x *actor, s step) any { return unix.Truncate(x.at(s.Path), int64(s.Offset)) },
	"mkdir":     func(x *actor, s step) any { return unix.Mkdir(x.at(s.Path), 0o755) },
	"rmdir":     func(x *actor, s step) any { return unix.Rmdir(x.at(s.Path)) },
	"unlink":    func(x *actor, s step) any { return unix.Unlink(x.at(s.Path)) },
	"link":      func(x *actor, s step) any { return unix.Link(x.at(s.Path), x.at(s.Other)) },
	"symlink":   func(x *actor, s step) any { return unix.Symlink(x.name(s.Path), x.at(s.Other)) },
	"chmod":     func(x *actor, s step) any { return unix.Chmod(x.at(s.Path), uint32(s.Length&0o777)) },
	"setxattr": func(x *actor, s step) any {
		return unix.Lsetxattr(x.at(s.Path), fmt.Sprint("user.", s.Slot), fmt.Append(nil, s.Length), s.Offset%3)
	},
	"removexattr": func(x *actor, s step) any { return unix.Lremovexattr(x.at(s.Path), fmt.Sprint("user.", s.Slot)) },
	"fstat": func(x *actor, s step) any {
		var stat unix.Stat_t
		return describe(&stat, unix.Fstat(x.slots[s.Slot], &stat))
	},
	"look": func(x *actor, s step) any { return snapshot(x.at(s.Path)) },
}

// snapshot describes a file, or a directory with all that is below it.
func snapshot(root string) string {
	var out strings.Builder
	_ = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error { // errors are a part of the description
		var stat unix.Stat_t
		fmt.Fprintf(&out, "\n%q: %s, %v", strings.TrimPrefix(path, root), describe(&stat, unix.Lstat(path, &stat)), errors.Unwrap(err))
		switch {
		case err != nil:
			return nil
		case entry.Type().IsRegular():
			text, err := os.ReadFile(path)
			fmt.Fprintf(&out, ", sum %x, %v", crc32.ChecksumIEEE(text), errors.Unwrap(err))
		case !entry.IsDir():
			target, err := os.Readlink(path)
			fmt.Fprintf(&out, ", to %s, %v", target, errors.Unwrap(err))
		}
		listed := fmt.Sprint(xattrNames(path))
		for name := range strings.FieldsSeq(listed) {
			fmt.Fprintf(&out, ", %s=%v", name, xattrOf(path, name))
		}
		return nil
	})
	return out.String()
}

// steps favours the operations that come first, as rapid does with any list.
var steps = rapid.Custom(func(t *rapid.T) step {
	ops := slices.Concat([]string{"write", "read", "look", "open, create", "rename", "fstat"}, slices.Sorted(maps.Keys(operations)))
	paths := rapid.SampledFrom([]string{"f", "e", "d/f", "g", "d", "d/e", "e/f", "d/e/f"})
	others := rapid.SampledFrom([]string{"g", "d/f", "d/e", "f", "e/f", "e", "d", "d/e/f"})
	return step{
		Op: rapid.SampledFrom(ops).Draw(t, "op"), Side: rapid.IntRange(0, 1).Draw(t, "side"),
		Path: paths.Draw(t, "path"), Other: others.Draw(t, "other"), Slot: rapid.IntRange(0, 1).Draw(t, "slot"),
		Offset: rapid.IntRange(0, 70*kib).Draw(t, "offset"), Length: rapid.IntRange(1, 40*kib).Draw(t, "length"),
	}
})

// twins are an actor on a mount and its double in a local directory.
type twins struct{ mounted, local *actor }

func newTwins(t *rapid.T, mounted, local, prefix string, side int) twins {
	pair := twins{&actor{mounted, prefix, side, [2]int{-1, -1}}, &actor{local, prefix, side, [2]int{-1, -1}}}
	t.Cleanup(func() {
		for slot := range 2 {
			if err := errors.Join(pair.mounted.closeSlot(slot), pair.local.closeSlot(slot)); err != nil {
				t.Error(err)
			}
		}
	})
	return pair
}

func (pair twins) agree(steps ...step) error {
	for _, s := range steps {
		got, want := fmt.Sprint(operations[s.Op](pair.mounted, s)), fmt.Sprint(operations[s.Op](pair.local, s))
		if got != want {
			return fmt.Errorf("%#v\nPlait: %s\nthe local directory: %s", s, got, want)
		}
	}
	return nil
}

// opener gives the random steps something to work on.
var opener = []step{
	{Op: "mkdir", Path: "d"}, {Op: "mkdir", Path: "e"},
	{Op: "open, create", Path: "f"}, {Op: "open, create", Path: "d/f", Slot: 1}, {Op: "setxattr", Path: "f"},
}

// checkModel has the two mounts take turns at the same names, and then work at once on names of their own.
func checkModel(t *rapid.T, mounts [2]string, local string) {
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	var inTurns, atOnce [2]twins
	for side, mount := range mounts {
		inTurns[side], atOnce[side] = newTwins(t, mount, local, "", side), newTwins(t, mount, local, strconv.Itoa(side), side)
		check(inTurns[side].agree(opener...))
	}
	t.Repeat(map[string]func(*rapid.T){"step": func(t *rapid.T) {
		s := steps.Draw(t, "in turn")
		if err := inTurns[s.Side].agree(s); err != nil {
			t.Fatal(err)
		}
	}})

	plans := [2][]step{slices.Clone(opener), slices.Clone(opener)}
	t.Repeat(map[string]func(*rapid.T){"step": func(t *rapid.T) {
		s := steps.Draw(t, "at once")
		plans[s.Side] = append(plans[s.Side], s)
	}})
	ended := make(chan error)
	for side, pair := range atOnce {
		go func() { ended <- pair.agree(plans[side]...) }()
	}
	check(errors.Join(<-ended, <-ended))

	for side, mount := range mounts {
		for slot := range 2 {
			all := step{Op: "read", Side: side, Slot: slot, Length: 64 * kib}
			check(errors.Join(inTurns[side].agree(all), atOnce[side].agree(all)))
		}
		if got, want := snapshot(mount), snapshot(local); got != want {
			t.Fatalf("in the end, side %d has:%s\nand the local directory:%s", side, got, want)
		}
	}
}

// defaultFlag sets one of rapid's flags, unless the command line has.
func defaultFlag(t *testing.T, name string, value any) {
	given := false
	flag.Visit(func(f *flag.Flag) { given = given || f.Name == name })
	if !given {
		must(t, flag.Set(name, fmt.Sprint(value)))
	}
}

func matchesLocalDirectory(t *testing.T, a, b string) {
	defaultFlag(t, "rapid.checks", sizes{guest: 2, host: 20, guestSoak: 100, hostSoak: 2000}.pick())
	defaultFlag(t, "rapid.nofailfile", true)
	if !soaking {
		defaultFlag(t, "rapid.seed", 1)
	}
	parent := "/var/tmp" // /tmp may be a tmpfs, which cannot zero a range
	if inGuest {
		parent = "/scratch"
	}
	local, err := os.MkdirTemp(parent, "model")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(local)) })
	plait(t, "layout", "set", "--stripe-size", "16k", a).succeeds(t)
	cases := 0
	rapid.Check(t, func(t *rapid.T) {
		cases++
		dir := fmt.Sprint(cases, "/")
		if err := errors.Join(os.Mkdir(a+dir, 0o755), os.Mkdir(local+"/"+dir, 0o755)); err != nil {
			t.Fatal(err)
		}
		checkModel(t, [2]string{a + dir, b + dir}, local+"/"+dir)
	})
}
