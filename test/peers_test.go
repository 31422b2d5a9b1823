package test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// peerAddress exists in the benchmark's network namespace alone. Neither peer serves on 127.0.0.1.
const peerAddress = "192.0.2.1"

// contender is a file system with three data servers on this machine, and two mounts.
type contender struct {
	config     string // Plait's settings
	name       string
	programs   string // what the names of its processes begin with
	dir, other string
}

// arena is a directory in which contenders run until the benchmark ends.
type arena struct {
	bench
	*site
}

func newArena(plain bench) arena {
	parent := "/var/tmp" // /tmp may be a tmpfs
	if inGuest {
		parent = "/scratch"
	}
	root, err := os.MkdirTemp(parent, "bench")
	plain.must(err)
	plain.must(os.Chmod(root, 0o755))
	plain.Cleanup(func() {
		for _, dir := range mountsBelow(root) {
			_ = unix.Unmount(dir, unix.MNT_FORCE|unix.MNT_DETACH)
		}
		plain.eventually("the servers have ended", func() bool {
			pids := processesOf("plait", "gluster", "mfs")
			for _, pid := range pids {
				_ = syscall.Kill(pid, syscall.SIGKILL)
			}
			return len(pids) == 0
		})
		plain.must(os.RemoveAll(root))
	})
	return arena{plain, &site{TB: plain, root: root}}
}

// processesOf lists those in the benchmark's own process namespace whose programs' names begin so.
func processesOf(prefixes ...string) (pids []int) {
	links, _ := filepath.Glob("/proc/[0-9]*/exe")
	for _, link := range links {
		path, _ := os.Readlink(link)
		if slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(filepath.Base(path), prefix) }) {
			pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(link)))
			pids = append(pids, pid)
		}
	}
	return pids
}

// peaks returns the most memory that each of a contender's processes has had, in MiB, by its command line.
func (c contender) peaks() map[string]float64 {
	found := map[string]float64{}
	for _, pid := range processesOf(c.programs) {
		status, _ := os.ReadFile(fmt.Sprint("/proc/", pid, "/status"))
		command, _ := os.ReadFile(fmt.Sprint("/proc/", pid, "/cmdline"))
		_, rest, _ := strings.Cut(string(status), "VmHWM:")
		var peak float64
		_, _ = fmt.Sscan(rest, &peak)
		found[fmt.Sprint(pid, " ", strings.ReplaceAll(string(command), "\x00", " "))] = peak / kib
	}
	return found
}

func (a arena) startPlait(binary, frontEnd string, copies int) contender {
	c, state := contender{name: "Plait", programs: "plait", dir: a.newDir(), other: a.newDir()}, a.newDir()+"/state"
	options := []string{"up", c.dir, "--state", state, "--client", frontEnd, "--copies", fmt.Sprint(copies)}
	if inGuest { // where a live server can be silent for seconds
		options = append(options, "--set", "down_after=8s")
	}
	a.run(binary, options...)
	c.config = state + "/plait.toml"
	a.run(binary, "mount", "--config", c.config, "-o", "client="+frontEnd, c.other)
	return c
}

// giveReadAhead gives a peer's mounts what Plait gives its own.
func (a arena) giveReadAhead(c contender) contender {
	for _, dir := range []string{c.dir, c.other} {
		device := strings.TrimSpace(string(a.run("mountpoint", "-d", dir)))
		a.site.must(os.WriteFile("/sys/class/bdi/"+device+"/read_ahead_kb", []byte("4096"), 0))
	}
	return c
}

func (a arena) startGluster(copies int) contender {
	a.run("ip", "address", "replace", peerAddress+"/32", "dev", "lo")
	for _, dir := range []string{"/var/lib/glusterd", "/var/log/glusterfs", "/run"} {
		a.site.must(os.MkdirAll(dir, 0o755))
		a.site.must(unix.Mount("tmpfs", dir, "tmpfs", 0, ""))
		a.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	}
	create := []string{"--mode=script", "volume", "create", "bench"}
	if copies > 1 {
		create = append(create, "replica", fmt.Sprint(copies))
	}
	for range ioNodes {
		create = append(create, peerAddress+":"+a.newDir())
	}
	a.run("glusterd")
	a.run("gluster", append(create, "force")...)
	a.run("gluster", "--mode=script", "volume", "start", "bench")
	c := contender{name: "GlusterFS", programs: "gluster", dir: a.newDir(), other: a.newDir()}
	for _, dir := range []string{c.dir, c.other} {
		a.run("mount", "-t", "glusterfs", peerAddress+":/bench", dir)
	}
	return a.giveReadAhead(c)
}

func (a arena) startMoose(copies int) contender {
	write := func(dir, name string, lines ...string) string {
		a.site.must(os.WriteFile(dir+"/"+name, []byte(strings.Join(lines, "\n")), 0o644))
		return dir + "/" + name
	}
	serve := func(program, dir string, settings ...string) {
		a.run(program, "-c", write(dir, "settings", append(settings, "WORKING_USER = root", "WORKING_GROUP = root", "DATA_PATH = "+dir, "")...), "start")
	}
	master := a.newDir()
	write(master, "metadata.mfs", "MFSM NEW")
	serve("mfsmaster", master, "EXPORTS_FILENAME = "+write(master, "exports", peerAddress+" / rw,admin,maproot=0", ""))
	for i := range ioNodes {
		dir := a.newDir()
		serve("mfschunkserver", dir, "MASTER_HOST = "+peerAddress, fmt.Sprint("CSSERV_LISTEN_PORT = ", 9500+i), "HDD_CONF_FILENAME = "+write(dir, "disks", a.newDir(), ""))
	}
	c := contender{name: "MooseFS", programs: "mfs", dir: a.newDir(), other: a.newDir()}
	for _, dir := range []string{c.dir, c.other} {
		a.run("mfsmount", "-H", peerAddress, dir)
	}
	a.run("mfssetgoal", fmt.Sprint(copies), c.dir)
	a.run("mfssettrashtime", "0", c.dir)
	a.eventually("MooseFS stores a file", func() bool {
		return exec.Command("dd", "if=/dev/zero", "of="+c.dir+"/first", "count=1", "conv=fsync").Run() == nil
	})
	return a.giveReadAhead(c)
}
