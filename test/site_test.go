package test

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/test/faults/testbed"
)

const railCount = 4

// site is a far machine behind several links, for a test or a benchmark to run servers on.
type site struct {
	testing.TB
	*testbed.Rails
	root string
}

func newSite(tb testing.TB, root string) *site {
	s := &site{TB: tb, root: root}
	var err error
	s.Rails, err = testbed.NewRails(railCount)
	s.must(err)
	tb.Cleanup(func() { s.must(s.Close()) })
	return s
}

func (s *site) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *site) run(name string, args ...string) []byte {
	s.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	var stderr strings.Builder
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Stderr, cmd.WaitDelay = &stderr, time.Second
	out, err := cmd.Output()
	if err != nil {
		s.Fatalf("%s: %v\n%s%s", cmd, err, out, &stderr)
	}
	return out
}

// serve runs a server on the far machine until the end, and returns once its port is open.
func (s *site) serve(port int, name string, args ...string) (pid int) {
	log, err := os.Create(s.newDir() + "/log")
	s.must(err)
	cmd := exec.Command(name, args...)
	cmd.Stdout, cmd.Stderr = log, log
	s.must(s.Start(cmd))
	s.Cleanup(func() { _, _, _ = cmd.Process.Kill(), cmd.Wait(), log.Close() })
	for start := time.Now(); ; time.Sleep(20 * time.Millisecond) {
		conn, err := net.Dial("tcp", net.JoinHostPort(s.Address(0), fmt.Sprint(port)))
		if err == nil {
			s.must(conn.Close())
			return cmd.Process.Pid
		}
		if time.Since(start) > patience {
			s.Fatalf("%s: %v", cmd, err)
		}
	}
}

func (s *site) newDir() string {
	dir, err := os.MkdirTemp(s.root, "dir")
	s.must(err)
	s.must(os.Chmod(dir, 0o755))
	return dir
}

// mountWith runs a command that mounts on the directory which is added to it.
func (s *site) mountWith(name string, args ...string) (dir string) {
	s.Helper()
	dir = s.newDir()
	s.run(name, append(args, dir)...)
	s.Cleanup(func() {
		if len(mountsBelow(dir)) > 0 {
			s.must(unix.Unmount(dir, unix.MNT_DETACH))
		}
	})
	return dir
}

func (s *site) mount(args ...string) string {
	s.Helper()
	return s.mountWith(plaitBinary, append([]string{"mount", "-o", "log=" + s.newDir() + "/log"}, args...)...)
}

// servePlait starts a metadata server and an I/O server, which listen on all links. It returns the flag that leads to them.
func (s *site) servePlait() (config string, ioServer int) {
	dir := s.newDir()
	config = "--config=" + dir + "/plait.toml"
	s.run(plaitBinary, "init", dir, "--meta", s.Address(0))
	s.serve(7411, plaitBinary, "serve", config, "--role=meta", "--dir", s.newDir(), "--listen=:7411")
	ioServer = s.serve(7412, plaitBinary, "serve", config, "--role=io", "--dir", s.newDir(), "--listen=:7412")
	for start := time.Now(); time.Since(start) < patience; time.Sleep(50 * time.Millisecond) {
		if out, _ := exec.Command(plaitBinary, "status", config).Output(); strings.Contains(string(out), s.Address(railCount-1)+":7412") {
			if inGuest { // where a live server can be silent for seconds
				s.run(plaitBinary, "settings", config, fmt.Sprintf("down_after=%ds", 8*slowdown))
			}
			return config, ioServer
		}
	}
	s.Fatal("the I/O server has not announced its addresses")
	return "", 0
}

const (
	brickVolume = `volume posix
	type storage/posix
	option directory %s
	option health-check-interval 0
	option reserve 0
end-volume
volume locks
	type features/locks
	subvolumes posix
end-volume
volume brick
	type performance/io-threads
	subvolumes locks
end-volume
volume server
	type protocol/server
	option transport-type tcp
	option transport.address-family inet
	option transport.socket.listen-port %d
	option rpc-auth-allow-insecure on
	option auth.addr.brick.allow 10.75.*
	subvolumes brick
end-volume
`
	linkVolume = `volume link
	type protocol/client
	option transport-type tcp
	option transport.address-family inet
	option remote-host %s
	option remote-port %d
	option remote-subvolume brick
end-volume
volume link-write-behind
	type performance/write-behind
	subvolumes link
end-volume
`
)

// serveGluster starts one daemon on a directory, and returns a volume file for each link to it.
func (s *site) serveGluster(brick string, port int) (volumes []string, pid int) {
	dir := s.newDir()
	s.must(os.WriteFile(dir+"/brick.vol", fmt.Appendf(nil, brickVolume, brick, port), 0o644))
	for rail := range railCount {
		volumes = append(volumes, filepath.Join(dir, s.Link(rail)+".vol"))
		s.must(os.WriteFile(volumes[rail], fmt.Appendf(nil, linkVolume, s.Address(rail), port), 0o644))
	}
	pid = s.serve(port, "glusterfsd", "--no-daemon", "--log-file="+dir+"/log", "--volfile", dir+"/brick.vol")
	// The port opens first. A second daemon that sets the directory up at the same time would fail.
	eventually(s, "glusterfsd has set its brick up", func() bool {
		log, _ := os.ReadFile(dir + "/log")
		return strings.Contains(string(log), "Final graph:")
	})
	return volumes, pid
}

func (s *site) glusterArgs(volumes []string, args ...string) []string {
	return slices.Concat([]string{"-t", "glusterfs", "-md", strings.Join(volumes, ","), "-o", "acl,log-file=" + s.root + "/gluster.log"}, args)
}

// fioJob is what fio reports of a job, or of a group.
type fioJob struct {
	Error       int
	Read, Write struct {
		Bytes int     `json:"io_bytes"`
		KiB   float64 `json:"bw"`
	}
}

func (s *site) fio(options string) []fioJob {
	s.Helper()
	var report struct{ Jobs []fioJob }
	s.must(json.Unmarshal(s.run("fio", strings.Fields("--output-format=json --thread "+options)...), &report))
	for _, job := range report.Jobs {
		if job.Error != 0 {
			s.Fatalf("fio %s: error %d", options, job.Error)
		}
	}
	return report.Jobs
}

// verify has fio write and check four files, each in its own way.
func (s *site) verify(dir string, size int) {
	s.Helper()
	jobs := s.fio(fmt.Sprintf(`--directory=%s --size=%d --rw=randwrite --bsrange=4k-256k --verify=crc32c --verify_fatal=1 --verify_state_save=0
		--unlink=1 --fallocate=truncate
		--name=buffered --end_fsync=1
		--name=direct --direct=1
		--name=libaio --ioengine=libaio --direct=1 --iodepth=16
		--name=mmap --ioengine=mmap`, dir, size))
	if len(jobs) != 4 || slices.ContainsFunc(jobs, func(job fioJob) bool { return job.Read.Bytes < size/2 }) {
		s.Errorf("fio has not verified its files: %+v", jobs)
	}
}

// carrying returns the links over which work moves at least that much, to the far machine and from it.
func (s *site) carrying(least int, work func()) (out, in int) {
	sentBefore, receivedBefore, err := s.Traffic()
	s.must(err)
	work()
	sent, received, err := s.Traffic()
	s.must(err)
	for rail := range sent {
		if sent[rail]-sentBefore[rail] >= uint64(least) {
			out++
		}
		if received[rail]-receivedBefore[rail] >= uint64(least) {
			in++
		}
	}
	return out, in
}
