package test

import (
	"encoding/xml"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/plaitfs/plait/bpf"
)

// contend is a command in which threads overwrite one file, and a lone one another. It names them with what must stay text.
func contend(t *testing.T, dir string) (args []string, hot, quiet string) {
	needTool(t, "fio")
	hot, quiet = dir+"/<hot>&", dir+"/quiet"
	return strings.Fields(fmt.Sprintf(`fio --output=/dev/null --thread --rw=write --bs=1m --size=2m --loops=%d --invalidate=0 --fallocate=none
		--name=hot --numjobs=6 --filename=%s --name=quiet --filename=%s`, sizes{4, 100, 4, 100}.pick(), hot, quiet)), hot, quiet
}

func TestTraceLocksFindsTheFileThatIsFoughtOver(t *testing.T) {
	dir := workspace(t)
	args, hot, quiet := contend(t, dir)
	var report bpf.LockReport
	plait(t, append([]string{"trace", "locks", "--json", "--svg", dir + "/flame.svg", "--only-command", "--"}, args...)...).reports(t, &report)
	if len(report.Files) == 0 || report.Files[0].File != hot || report.Files[0].Kind != "inode lock, exclusive" || report.Files[0].Total == 0 {
		t.Fatalf("want waits for %s first, got %+v", hot, report.Files)
	}
	if slices.ContainsFunc(report.Files, func(w bpf.Waits) bool { return w.File == quiet }) {
		t.Errorf("the quiet file has waits: %+v", report.Files)
	}
	if i := slices.IndexFunc(report.Callers, func(w bpf.Waits) bool { return w.Kind == "inode lock, exclusive" }); i < 0 ||
		!strings.Contains(report.Callers[i].Caller, "write") && report.Callers[i].Caller != "xfs_ilock" {
		t.Errorf("no write path is the caller: %+v", report.Callers)
	}
	var graph struct {
		Titles []string `xml:"g>title"`
	}
	must(t, xml.Unmarshal([]byte(readText(t, dir+"/flame.svg")), &graph))
	if !slices.ContainsFunc(graph.Titles, func(title string) bool { return strings.HasPrefix(title, hot+": ") }) {
		t.Errorf("the flame graph lacks the file: %q", graph.Titles)
	}
	if inGuest && !soaking {
		return
	}
	if table := plait(t, append([]string{"trace", "locks", "--"}, args...)...).succeeds(t); !strings.Contains(table, hot) || !strings.Contains(table, "Lost events: ") {
		t.Errorf("the table lacks the file, or the lost events:\n%s", table)
	}
	bystander := fmt.Sprint(startAgent(t).Process.Pid)
	plait(t, append([]string{"trace", "locks", "--json", "--pid", bystander, "--"}, args...)...).reports(t, &report)
	wantEqual(t, "files for which another process has waited", len(report.Files), 0)
}

func TestTraceSaysWhatItLacks(t *testing.T) {
	dir := workspace(t)
	command(t, "cp", plaitBinary, dir).succeeds(t)
	user := command(t, dir+"/plait", "trace", "locks", "--duration", "1s")
	user.Dir, user.SysProcAttr = "/", &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 1234, Gid: 1234}}
	user.refuses(t, "CAP_BPF", "root")
	plait(t, "trace", "locks", "--duration", "soon").refuses(t, "--duration")
	plait(t, "trace", "locks", "--pid", "4000000").refuses(t, "no process 4000000")
	plait(t, "trace", "locks", "--", "/no/such/program").refuses(t, "/no/such/program")
	plait(t, "trace", "locks", "--svg", dir+"/no/such.svg").refuses(t, "--svg")
	plait(t, "trace", "locks", "--", "false").refuses(t, "exit status 1")
	if frontEnd() == "fuse" {
		plait(t, "trace", "io", "--duration", "1s").refuses(t, "plait.ko")
	}
}

func TestModuleTraceSplitsTheWritePath(t *testing.T) {
	needModule(t)
	dir := workspace(t)
	must(t, os.Mkdir(dir+"/xfs", 0o755))
	command(t, "sh", "-c", `modprobe -a loop xfs && truncate -s 300M "$0.img" && mkfs.xfs -q "$0.img" && mount -o loop "$0.img" "$0"`, dir+"/xfs").succeeds(t)
	command(t, "sh", "-c", "mountpoint -q /sys/kernel/debug || mount -t debugfs none /sys/kernel/debug").succeeds(t)
	t.Run("fentry", func(t *testing.T) {
		wantEqual(t, "kprobes", checkWriteSplit(t, dir, plaitBinary), "")
	})
	t.Run("kprobes", func(t *testing.T) { // ext4 and XFS are modules here, whose types only CAP_SYS_ADMIN can look up
		const paranoid = "/proc/sys/kernel/perf_event_paranoid"
		defer writeText(t, paranoid, readText(t, paranoid))
		writeText(t, paranoid, "3")
		command(t, "setpriv", "--bounding-set=-sys_admin", plaitBinary, "trace", "write", "--duration", "1s").refuses(t, "perf_event_paranoid=2")
		writeText(t, paranoid, "2")
		if kprobes := checkWriteSplit(t, dir, "setpriv", "--bounding-set=-sys_admin", plaitBinary); !strings.Contains(kprobes, "xfs_file_write_iter") {
			t.Errorf("the kprobes are %q", kprobes)
		}
	})
	t.Run("without ftrace", func(t *testing.T) {
		const enabled = "/proc/sys/kernel/ftrace_enabled"
		writeText(t, enabled, "0")
		defer writeText(t, enabled, "1")
		plait(t, "trace", "write", "--duration", "1s").refuses(t, "kernel.ftrace_enabled=1")
	})
}

// checkWriteSplit traces writes to dir and to dir/xfs, and returns the kernel's list of kprobes from that time.
func checkWriteSplit(t *testing.T, dir string, tracer ...string) (kprobes string) {
	const writes = 16
	script := fmt.Sprintf(`for to in "$0" "$0/xfs"; do dd if=/dev/zero of="$to/f" bs=256k count=%d status=none; done
		cat /sys/kernel/debug/kprobes/list >"$0/kprobes"`, writes)
	var report bpf.WriteReport
	command(t, tracer[0], append(tracer[1:], "trace", "write", "--json", "--only-command", "--", "sh", "-c", script, dir)...).reports(t, &report)
	report.Writers = slices.DeleteFunc(report.Writers, func(w bpf.Writer) bool { return w.Process == "cat" })
	for _, fileSystem := range []string{"ext4", "xfs"} {
		i := slices.IndexFunc(report.Writers, func(w bpf.Writer) bool { return w.FileSystem == fileSystem && w.Process == "dd" })
		if i < 0 {
			t.Fatalf("no writes to %s: %+v", fileSystem, report)
		}
		if w := report.Writers[i]; w.Whole.Count != writes || w.Locking.Total <= 0 || w.Writing.Total <= 0 || w.Rest <= 0 {
			t.Errorf("the writes are split as %+v", w)
		}
	}
	wantEqual(t, "writers", len(report.Writers), 2)
	wantEqual(t, "lost events", report.Lost, 0)
	return readText(t, dir+"/kprobes")
}

func TestModuleTraceCountsEachLayer(t *testing.T) {
	needModule(t)
	c := newCluster(t, append([]string{"--io", "1"}, noSmallFiles...)...)
	other := openFile(t, c.dir+"/other", os.O_RDWR|os.O_CREATE|syscall.O_DIRECT)
	writeAt(t, other, aligned(t, block), 0)
	writeNoise(t, c.dir+"/f", 1, block)
	var report bpf.IOReport
	during(t, func(t *testing.T) {
		plait(t, "trace", "io", "--json", "--only-command", "--", "dd", "if=/dev/zero", "of="+c.dir+"/f", "bs=4k", "count=20", "oflag=direct", "conv=notrunc").reports(t, &report)
	}, func(t *testing.T) {
		readAt(t, other, aligned(t, block), 0) // which the filter must leave out
		time.Sleep(20 * time.Millisecond)
	})
	must(t, other.Close())
	counts := map[string]uint64{}
	for _, step := range report.Steps {
		counts[step.Layer+" "+step.Operation] = step.Count
	}
	for step, want := range map[string]uint64{"vfs write": 20, "strand write": 20, "server write": 20, "upcall open": 1, "vfs read": 0, "server read": 0} {
		wantEqual(t, step, counts[step], want)
	}
}
