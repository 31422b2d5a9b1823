package test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

// traffic returns the bytes that each strand of a mount has written and read, by server.
func traffic(stats mountStats) (written, read map[uint32][]uint64) {
	written, read = map[uint32][]uint64{}, map[uint32][]uint64{}
	for _, strand := range stats.Strands {
		written[strand.Server] = append(written[strand.Server], strand.BytesWritten)
		read[strand.Server] = append(read[strand.Server], strand.BytesRead)
	}
	return written, read
}

// wantSpread checks that each server's bytes took all its strands within 10%, or else just one.
func wantSpread(t *testing.T, what string, byServer map[uint32][]uint64, strands int, share uint64, all bool) {
	t.Helper()
	wantEqual(t, "servers", len(byServer), len(ioNodes))
	for server, counts := range byServer {
		slices.Sort(counts)
		least, most := counts[0], counts[len(counts)-1]
		each := share / uint64(strands)
		even, single := least >= each*9/10 && most <= each*11/10, most == share && counts[len(counts)-2] == 0
		if len(counts) != strands || all && !even || !all && !single {
			t.Errorf("the strands to server %d have %s %v", server, what, counts)
		}
	}
}

func TestThePolicyDecidesWhichStrandsADescriptorUses(t *testing.T) {
	const strands, rounds = 4, 16
	c := newCluster(t)
	plait(t, "layout", "set", "--stripe-size", "64k", c.dir).succeeds(t)
	for policy, all := range map[string]struct{ writes, reads bool }{"ttos": {}, "ttom": {true, true}, "auto": {reads: true}} {
		t.Run(policy, func(t *testing.T) {
			dir := c.mount(t, "-mc", strconv.Itoa(strands), "-o", "policy="+policy)
			// Direct, so that each call is one request to each server, and nothing comes from a cache.
			f := openFile(t, filepath.Join(dir, policy), os.O_RDWR|os.O_CREATE|syscall.O_DIRECT)
			buf := aligned(t, len(ioNodes)*64*kib)
			for i := range rounds * strands {
				writeAt(t, f, buf, int64(i*len(buf)))
			}
			for i := range rounds * strands {
				readAt(t, f, buf, int64(i*len(buf)))
			}
			must(t, f.Close())
			stats := statsOf(t, dir)
			wantEqual(t, "the policy", stats.Policy, policy)
			wantEqual(t, "strands for each server", stats.StrandsPerServer, strands)
			written, read := traffic(stats)
			wantSpread(t, "written", written, strands, rounds*strands*64*kib, all.writes)
			wantSpread(t, "read", read, strands, rounds*strands*64*kib, all.reads)
		})
	}
}

// connectionsMade counts every TCP connection that was dialled in the tests' network namespace.
func connectionsMade(t *testing.T) string {
	var rows [][]string
	for line := range strings.Lines(readText(t, "/proc/net/snmp")) {
		if strings.HasPrefix(line, "Tcp:") {
			rows = append(rows, strings.Fields(line))
		}
	}
	return rows[1][slices.Index(rows[0], "ActiveOpens")]
}

func TestOpeningFilesOpensNoSocket(t *testing.T) {
	c := newCluster(t)
	dir := c.mount(t, "-mc", "2", "-o", "policy=ttom")
	writeNoise(t, filepath.Join(dir, "first"), 1, 12*mib)
	eventually(t, "every strand is dialled", func() bool {
		connected := 0
		for _, strand := range statsOf(t, dir).Strands {
			if strand.Connected {
				connected++
			}
		}
		return connected == 2*len(ioNodes)
	})
	// The count takes in the metadata server's connection to each I/O server, which it dials for its first order.
	must(t, os.Truncate(filepath.Join(dir, "first"), 0))
	before := connectionsMade(t)
	files := make([]*os.File, sizes{guest: 100, host: 10000, guestSoak: 10000, hostSoak: 10000}.pick())
	distinct := sizes{guest: 25, host: 1000, guestSoak: 10000, hostSoak: 10000}.pick() // making a file costs a sync
	for i := range files {
		files[i] = openFile(t, filepath.Join(dir, strconv.Itoa(i%distinct)), os.O_RDWR|os.O_CREATE)
		if i < distinct {
			writeAt(t, files[i], []byte{1}, 0)
		}
		readAt(t, files[i], make([]byte, 1), 0)
	}
	for _, f := range files {
		must(t, f.Close())
	}
	wantEqual(t, "connections made so far", connectionsMade(t), before)
}

func ioURingWorks() error {
	var params [120]byte
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, 1, uintptr(unsafe.Pointer(&params)), 0)
	if errno != 0 {
		return errno
	}
	return unix.Close(int(fd))
}

func TestFioVerifiesEachPolicyAndNumberOfStrands(t *testing.T) {
	needTool(t, "fio")
	need(t, "io_uring", ioURingWorks())
	c := newCluster(t)
	plait(t, "layout", "set", "--stripe-size", "64k", c.dir).succeeds(t)
	size := sizes{guest: 1, host: 16, guestSoak: 32, hostSoak: 512}.pick()
	for i, policy := range []string{"auto", "ttom", "ttos"} {
		for j, strands := range []string{"4", "8", "1"} {
			if !soaking && (i != j || inGuest && i == 2) { // the rest of the matrix is for a soak
				continue
			}
			t.Run(policy+"/"+strands, func(t *testing.T) {
				dir := c.mount(t, "-mc", strands, "-o", "policy="+policy)
				job := fmt.Sprintf(`--output-format=json --directory=%s --size=%dm --rw=randwrite --bsrange=4k-256k --thread --fallocate=none
					--verify=crc32c --verify_fatal=1 --verify_state_save=0 --unlink=1
					--name=buffered --ioengine=psync --end_fsync=1
					--name=direct --ioengine=psync --direct=1
					--name=libaio --ioengine=libaio --direct=1 --iodepth=16
					--name=io_uring --ioengine=io_uring --direct=1 --iodepth=16`, dir, size)
				var report struct {
					Jobs []struct {
						Error int
						Read  struct {
							Bytes int `json:"io_bytes"`
						}
					}
				}
				command(t, "fio", strings.Fields(job)...).reports(t, &report)
				wantEqual(t, "jobs", len(report.Jobs), 4)
				for i, job := range report.Jobs {
					if job.Error != 0 || job.Read.Bytes < size*mib/2 {
						t.Errorf("job %d verified %d bytes, with error %d", i, job.Read.Bytes, job.Error)
					}
				}
			})
		}
	}
}
