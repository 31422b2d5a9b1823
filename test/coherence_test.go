package test

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

var coherence = []behaviour{
	{"size and bytes are seen at once", dataSeenAtOnce},
	{"attributes are seen at once", attributesSeenAtOnce},
	{"names and listings are seen at once", namesSeenAtOnce},
	{"a name that the other removed can be made again", remakingNames},
	{"size, mtime and truncation among several writers", severalWriters},
	{"a set mtime outlasts the writes before it", setMtime},
	{"shared mappings agree at msync and munmap", sharedMappings},
	{"a file that is sized, mapped and closed", mappingOutlivesDescriptor},
	{"a mapping's stores mix with another client's writes", storesBesideWrites},
	{"readers see a file shrink", shrinkingUnderReaders},
	{"an ACL is seen at once while both write", sharedACL},
	{"what is open outlives its name", openOutlivesName},
}

// TestCoherence checks that two clients, with their caches on, behave as one disk.
func TestCoherence(t *testing.T) {
	c := newCluster(t)
	all := slices.Concat(coherence, races, locking, []behaviour{{"random operations match a local directory", matchesLocalDirectory}})
	others := slices.Compact([]string{frontEnd(), "fuse"})
	mounts := map[string]string{}
	for _, other := range others {
		mounts[other] = c.mount(t, "-o", "client="+other)
		// It goes first because the writes of the rest are synced in the background, which counts as requests.
		checkThrough(t, c.dir, mounts[other], []behaviour{{"a second look sends nothing, " + frontEnd() + "-" + other, secondLook}})
	}
	for _, other := range others {
		t.Run(frontEnd()+"-"+other, func(t *testing.T) { checkThrough(t, c.dir, mounts[other], all) })
	}
	c.run(t, "settings", "small_limit=0").succeeds(t)
	t.Run("no small files", func(t *testing.T) { checkThrough(t, c.mount(t), c.mount(t), slices.Concat(coherence, races)) })
	t.Run("one mount", func(t *testing.T) { checkThrough(t, c.dir, c.dir, locking) })
}

// Each way of looking gets a change of its own, since one that refreshes a cache would cover for the next.
func dataSeenAtOnce(t *testing.T, a, b string) {
	want := someNoise(0, 9000)
	must(t, os.WriteFile(a+"f", want, 0o644))
	paths := []string{a + "f", b + "f"}
	files := []*os.File{openFile(t, a+"f", os.O_RDWR), openFile(t, b+"f", os.O_RDONLY)}
	seed := uint64(0)
	changes := []func(f *os.File){
		func(f *os.File) { seed++; writeAt(t, f, noise(want[4000:4200], seed, 0), 4000) },
		func(f *os.File) {
			writeAt(t, f, someNoise(seed, 5000), int64(len(want)))
			want = append(want, someNoise(seed, 5000)...)
		},
		func(f *os.File) { want = want[:len(want)-4900]; must(t, f.Truncate(int64(len(want)))) },
	}
	looks := []func(side int){
		func(side int) { wantBytes(t, "pread", readAt(t, files[side], make([]byte, 64*kib), 0), want) },
		func(side int) { wantEqual(t, "stat", lstat(t, paths[side]).Size, int64(len(want))) },
		func(side int) { wantEqual(t, "fstat", fstat(t, files[side]).Size, int64(len(want))) },
		func(side int) {
			end, err := files[side].Seek(0, io.SeekEnd)
			must(t, err)
			wantEqual(t, "the end", end, int64(len(want)))
		},
	}
	for writer := range 2 {
		for _, look := range looks {
			for _, change := range changes {
				look(1 - writer)
				change(files[writer])
				look(1 - writer)
			}
		}
		files[1] = openFile(t, b+"f", os.O_RDWR) // from here on there are two writers
	}
}

// A sighting is a change through one mount that the other, which has just looked, must see.
type sighting struct {
	what   string
	change func(dir string) error
	look   func(dir string) any
	want   any
}

func checkSightings(t *testing.T, a, b string, sightings []sighting) {
	t.Helper()
	for _, s := range sightings {
		if s.look(b) == s.want {
			t.Fatalf("%s: %v before the change", s.what, s.want)
		}
		must(t, s.change(a))
		wantEqual(t, s.what, s.look(b), s.want)
		wantEqual(t, s.what+", where it was changed", s.look(a), s.want)
	}
}

// bothWays runs check from a to b and from b to a, each in a new directory.
func bothWays(t *testing.T, a, b string, check func(a, b string)) {
	for _, dir := range []string{"there/", "back/"} {
		must(t, os.Mkdir(a+dir, 0o755))
		check(a+dir, b+dir)
		a, b = b, a
	}
}

func attributesSeenAtOnce(t *testing.T, a, b string) {
	bothWays(t, a, b, func(a, b string) {
		writeText(t, a+"f", "text")
		held := map[string]*os.File{a: openFile(t, a+"f", os.O_RDONLY), b: openFile(t, b+"f", os.O_RDONLY)}
		when := time.Unix(1_234_567_890, 987_654_321)
		setColour := func(colour string) func(string) error {
			return func(d string) error { return unix.Setxattr(d+"f", "user.colour", []byte(colour), 0) }
		}
		colour := func(d string) any { return xattrOf(d+"f", "user.colour") }
		checkSightings(t, a, b, []sighting{
			{"the mode", func(d string) error { return unix.Chmod(d+"f", 0o604) },
				func(d string) any { return fstat(t, held[d]).Mode }, uint32(unix.S_IFREG | 0o604)},
			{"the owner", func(d string) error { return os.Chown(d+"f", 77, 88) },
				func(d string) any { return lstat(t, d+"f").Uid }, uint32(77)},
			{"mtime", func(d string) error { return os.Chtimes(d+"f", when, when) },
				func(d string) any { return mtime(fstat(t, held[d])) }, when.UnixNano()},
			{"mtime after a write", func(d string) error { _, err := openFile(t, d+"f", os.O_WRONLY).WriteString("T"); return err },
				func(d string) any { return mtime(fstat(t, held[d])) > when.UnixNano() }, true},
			{"the links", func(d string) error { return os.Link(d+"f", d+"g") },
				func(d string) any { return fstat(t, held[d]).Nlink == 2 }, true},
			{"a new xattr", setColour("red"), colour, "red"},
			{"a changed xattr", setColour("tan"), colour, "tan"},
			{"the list of xattrs", func(d string) error { return unix.Removexattr(d+"g", "user.colour") },
				func(d string) any { return xattrNames(d + "f") }, ""},
			{"a permission that was withdrawn", func(d string) error { return unix.Chmod(d+"f", 0o600) },
				func(d string) any { return alice.opens(t, d+"f", os.O_RDONLY) }, unix.EACCES},
			{"a directory's mode", func(d string) error { return unix.Chmod(d, 0o700) },
				func(d string) any { return lstat(t, d).Mode }, uint32(unix.S_IFDIR | 0o700)},
		})
	})
}

// textOf returns a file's text, or the errno of reading it.
func textOf(path string) any {
	text, err := os.ReadFile(path)
	if err != nil {
		return errors.Unwrap(err)
	}
	return string(text)
}

func namesSeenAtOnce(t *testing.T, a, b string) {
	bothWays(t, a, b, func(a, b string) {
		held := map[string]*os.File{a: openFile(t, a, os.O_RDONLY), b: openFile(t, b, os.O_RDONLY)}
		listing := func(d string) any {
			_, err := held[d].Seek(0, io.SeekStart)
			must(t, err)
			found, err := held[d].Readdirnames(0)
			must(t, err)
			slices.Sort(found)
			return strings.Join(found, " ")
		}
		text := func(name string) func(string) any { return func(d string) any { return textOf(d + name) } }
		put := func(path, text string) error { return os.WriteFile(path, []byte(text), 0o644) }
		must(t, os.Chtimes(a, time.Unix(1, 0), time.Unix(1, 0)))
		checkSightings(t, a, b, []sighting{
			{"the directory's mtime", func(d string) error { return put(d+"e", "e") },
				func(d string) any { return fstat(t, held[d]).Mtim.Sec > 1 }, true},
			{"a name that was missing", func(d string) error { return put(d+"f", "f") }, text("f"), "f"},
			{"a name that was replaced", func(d string) error { return os.Rename(d+"e", d+"f") }, text("f"), "e"},
			{"a listing after a link", func(d string) error { return os.Link(d+"f", d+"g") }, listing, "f g"},
			{"a listing after a rename", func(d string) error { return os.Rename(d+"g", d+"h") }, listing, "f h"},
			{"a name that was removed", func(d string) error { return os.Remove(d + "h") },
				func(d string) any { return unix.Fstatat(int(held[d].Fd()), "h", new(unix.Stat_t), 0) }, unix.ENOENT},
			{"a file that became a directory", func(d string) error {
				return errors.Join(os.Remove(d+"f"), os.Mkdir(d+"f", 0o755), put(d+"f/below", "below"))
			}, text("f/below"), "below"},
			{"a path through a renamed directory", func(d string) error { return os.Rename(d+"f", d+"moved") }, text("f/below"), unix.ENOENT},
			{"a symbolic link", func(d string) error { return os.Symlink("moved/below", d+"link") }, text("link"), "below"},
			{"a link that was made anew", func(d string) error { return errors.Join(os.Remove(d+"link"), os.Symlink("moved", d+"link")) },
				text("link"), unix.EISDIR},
			{"a listing after removals", func(d string) error { return os.RemoveAll(d + "moved") }, listing, "link"},
		})
	})
}

func remakingNames(t *testing.T, a, b string) {
	for range (sizes{guest: 2, host: 30, guestSoak: 100, hostSoak: 1000}).pick() {
		for range 2 {
			must(t, createExclusively(a+"lock"))
			must(t, unix.Unlink(b+"lock"))
		}
		must(t, unix.Mkdir(a+"lock", 0o755))
		must(t, unix.Rmdir(b+"lock"))
		a, b = b, a
	}
}

func severalWriters(t *testing.T, a, b string) {
	dirs := []string{a, b}
	files := []*os.File{openFile(t, a+"f", os.O_RDWR|os.O_CREATE), openFile(t, b+"f", os.O_RDWR)}
	var want []byte
	past := time.Unix(1000, 1)
	for i, step := range []struct{ offset, truncate int }{
		{offset: 10}, {offset: mib - 3}, {offset: 2*mib + 5, truncate: mib + 1}, {offset: 50, truncate: 3 * mib},
		{offset: 3*mib + 1, truncate: 7}, {offset: mib + 9},
	} {
		ours, theirs := i%2, 1-i%2
		must(t, os.Chtimes(dirs[theirs]+"f", past, past))
		data := someNoise(uint64(i), 777)
		writeAt(t, files[ours], data, int64(step.offset))
		want = resized(want, max(len(want), step.offset+len(data)))
		copy(want[step.offset:], data)
		if step.truncate != 0 { // with the write not yet seen by anyone
			must(t, files[theirs].Truncate(int64(step.truncate)))
			want = resized(want, step.truncate)
		}
		seen, own := lstat(t, dirs[theirs]+"f"), fstat(t, files[ours])
		wantEqual(t, fmt.Sprint("the sizes after step ", i), [2]int64{seen.Size, own.Size}, [2]int64{int64(len(want)), int64(len(want))})
		if mtime(seen) <= past.UnixNano() || mtime(seen) != mtime(own) {
			t.Errorf("after step %d the writer sees mtime %v, and the other %v", i, own.Mtim, seen.Mtim)
		}
	}
	for _, f := range files {
		wantBytes(t, "the file", readAt(t, f, make([]byte, 2*mib), 0), want)
	}
}

// Writes that reach a server late, at a close, a sync or a recall, must not bring their time with them.
func setMtime(t *testing.T, a, b string) {
	when := time.Unix(1_500_000_000, 192_837_465)
	for i, setter := range []string{a, b} {
		name := fmt.Sprint(i)
		f := openFile(t, a+name, os.O_WRONLY|os.O_CREATE)
		writeAt(t, f, someNoise(1, mib+100), 0)
		must(t, os.Chtimes(setter+name, when, when))
		must(t, f.Close())
		wantEqual(t, "mtime after the close", mtime(lstat(t, b+name)), when.UnixNano())
		wantNoise(t, b+name, 1, mib+100)
		must(t, openFile(t, a+name, os.O_WRONLY).Sync())
		for _, dir := range []string{a, b} {
			wantEqual(t, "mtime after a read and a sync", mtime(lstat(t, dir+name)), when.UnixNano())
		}
	}
}

func openOutlivesName(t *testing.T, a, b string) {
	bothWays(t, a, b, func(a, b string) {
		for name, remove := range map[string]func(path string) error{
			"unlinked": os.Remove,
			"replaced": func(path string) error { return errors.Join(createExclusively(a+"new"), os.Rename(a+"new", path)) },
		} {
			want := someNoise(1, 70*kib)
			must(t, os.WriteFile(a+name, want, 0o644))
			held, remover := openFile(t, b+name, os.O_RDWR), openFile(t, a+name, os.O_RDONLY)
			must(t, remove(a+name))
			wantEqual(t, "the links of what was "+name, fstat(t, held).Nlink, 0)
			writeAt(t, held, noise(want[100:200], 2, 0), 100)
			wantBytes(t, "what the remover reads", readAt(t, remover, make([]byte, 200), 0), want[:200])
			must(t, errors.Join(remover.Close(), held.Chmod(0o600), held.Sync()))
			wantBytes(t, "what the last holder reads", readAt(t, held, make([]byte, mib), 0), want)
		}
		wantEqual(t, "the file that took the name", readText(t, b+"replaced"), "")

		must(t, os.Mkdir(a+"d", 0o755))
		dir := openFile(t, b+"d", os.O_RDONLY)
		must(t, os.Remove(a+"d"))
		wantEqual(t, "the links of a removed directory", fstat(t, dir).Nlink, 0)
		wantError(t, "mkdir in it", unix.Mkdirat(int(dir.Fd()), "e", 0o755), unix.ENOENT)
	})
}

// sent counts what the mount of a behaviour's directory has asked of any server.
func sent(t *testing.T, dir string) (count struct{ metadata, data uint64 }) {
	stats := statsOf(t, filepath.Dir(filepath.Clean(dir)))
	count.metadata = stats.MetadataRequests
	for _, strand := range stats.Strands {
		count.data += strand.Requests
	}
	return count
}

func secondLook(t *testing.T, a, b string) {
	writeNoise(t, a+"f", 1, 100*kib)
	look := func(dir string) {
		wantEqual(t, "the size", lstat(t, dir+"f").Size, 100*kib)
		wantNoise(t, dir+"f", 1, 100*kib)
		wantEqual(t, "the names", names(t, dir), "f")
	}
	look(b)
	look(a)
	for _, dir := range []string{b, a} {
		before := sent(t, dir)
		eventually(t, "what the first look began has ended", func() bool {
			earlier := before
			before = sent(t, dir)
			return before == earlier
		})
		if before.metadata == 0 || before.data == 0 {
			t.Fatalf("requests go uncounted: %+v", before)
		}
		look(dir)
		wantEqual(t, "requests to the metadata server and to the I/O servers", sent(t, dir), before)
	}
}
