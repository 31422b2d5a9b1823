package test

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func newBenchSite(b bench) *site {
	if inGuest {
		b.Setenv("TMPDIR", "/scratch")
	}
	return newSite(b, b.TempDir())
}

// streams moves four files at once, through each directory in turn.
func (s *site) streams(dirs []string, size int, options string) fioJob {
	options += fmt.Sprint(" --group_reporting --bs=1m --fallocate=none --size=", size)
	for i := range railCount {
		options += fmt.Sprintf(" --name=%d --filename=%s/file%[1]d", i, dirs[i%len(dirs)])
	}
	return s.fio(options)[0]
}

// compareRails has one connection, four as one mount, and four mounts by hand take turns. Each reads what another has written.
func (s *site) compareRails(what string, ways [3][]string, size int) {
	var written, read [3]samples
	for range number("PLAIT_TURNS", 3) {
		for i, dirs := range ways {
			s.TB.(bench).warmMemory(4 * railCount * size)
			written[i] = append(written[i], s.streams(dirs, size, "--rw=write --end_fsync=1 --create_on_open=1").Write.KiB/kib)
			reader := (i + 1) % len(ways)
			if _, in := s.carrying(size*9/10, func() {
				read[reader] = append(read[reader], s.streams(ways[reader], size, "--rw=read --readonly --allow_file_create=0").Read.KiB/kib)
			}); in == 0 {
				s.Fatal("the reads came from a cache")
			}
			for file := range railCount {
				s.must(os.Remove(fmt.Sprint(dirs[file%len(dirs)], "/file", file)))
			}
			unix.Sync()
			time.Sleep(1100 * time.Millisecond) // for which GlusterFS's other mounts trust a name
		}
	}
	for i, rates := range [][3]samples{written, read} {
		printRow(what, []string{"write", "read"}[i], rates[0].median(), rates[1].median(), rates[2].median(),
			fmt.Sprintf("%.2f×", rates[1].over(rates[0]).median()), fmt.Sprintf("%.0f%%", 100*rates[1].over(rates[2]).median()))
	}
}

func BenchmarkRails(plain *testing.B) {
	s := newBenchSite(newBench(plain))
	config, _ := s.servePlait()
	volumes, _ := s.serveGluster(s.newDir(), 24010)
	native := [3][]string{{s.mount(config, "-mc", "1")}, {s.mount(config, "-mc", "4")}}
	gluster := [3][]string{{s.mount(s.glusterArgs(volumes[:1], "-mc", "1")...)}, {s.mount(s.glusterArgs(volumes, "-mc", "4")...)}}
	for rail, volume := range volumes {
		native[2] = append(native[2], s.mount(config, "-mc", "1", "-md", s.Address(rail)))
		dir := s.mountWith("glusterfs", "--acl", "--log-file="+s.root+"/gluster.log", "--volfile="+volume)
		device := strings.TrimSpace(string(s.run("mountpoint", "-d", dir)))
		s.must(os.WriteFile("/sys/class/bdi/"+device+"/read_ahead_kb", []byte("4096"), 0)) // as the lower mounts get
		gluster[2] = append(gluster[2], dir)
	}
	printTable("Four streams, in MiB/s, through "+frontEnd(), "links", "", "-mc 1", "-mc 4", "four by hand", "gain", "of by hand")
	size, megabits := sizes{4, 128, 4, 128}.pick()*mib, number("PLAIT_LINK_MBIT", sizes{8, 200, 8, 200}.pick())
	s.compareRails("unshaped, Plait", native, size)
	s.compareRails("unshaped, GlusterFS", gluster, size)
	s.must(s.Shape(uint64(megabits) * 1e6))
	size = megabits / 4 * mib // two seconds of a link
	size = max(size, 4*mib)
	s.compareRails(fmt.Sprint(megabits, " Mbit/s, Plait"), native, size)
	s.compareRails(fmt.Sprint(megabits, " Mbit/s, GlusterFS"), gluster, size)
}
