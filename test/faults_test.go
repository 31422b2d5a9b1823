package test

import (
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/plaitfs/plait/test/faults"
	"github.com/plaitfs/plait/test/faults/testbed"
	"github.com/plaitfs/plait/test/faults/workload"
)

// The cluster that the tests of failures break: its metadata members, the copies of a file, and its shards.
var members, copies, shards = number("PLAIT_MEMBERS", 3), number("PLAIT_COPIES", 2), number("PLAIT_SHARDS", 4)

// number reads a setting from the environment.
// fastServers is how many of the fault harness's three I/O servers have flash. By default both kinds are tested.
var fastServers = number("PLAIT_FLASH", 2)

func number(name string, otherwise int) int {
	text := os.Getenv(name)
	if text == "" {
		return otherwise
	}
	n, err := strconv.Atoi(text)
	if err != nil || n < 1 {
		panic(name + " must be a positive number, not " + text)
	}
	return n
}

func loopDevices() error {
	if inGuest { // which has no udev to make the device that loads the driver
		return exec.Command("modprobe", "loop").Run()
	}
	_, err := os.Stat("/dev/loop-control")
	return err
}

// faultRun describes a run with every kind of fault that bin/plait and the number of copies allow.
func faultRun(t *testing.T, count int) faults.Config {
	needTool(t, "mkfs.ext4")
	need(t, "loop devices", loopDevices())
	root := workspace(t)
	config := faults.Config{
		Config: testbed.Config{
			Binary: plaitBinary, Dir: root, Logs: filepath.Join(root, "logs"),
			Members: members, Servers: 3, Copies: copies, Shards: shards, FastServers: fastServers, FastSize: mib,
			Patience: min(patience, time.Duration(sizes{5, 2, 5, 2}.pick())*time.Minute),
		},
		Seed: uint64(number("PLAIT_SEED", 1+rand.IntN(1e9))), Faults: count, PerRound: 96,
		Kinds:    slices.DeleteFunc(faults.Kinds(), func(k faults.Kind) bool { return k == faults.Clock || k == faults.Flip && copies == 1 }),
		Slowdown: sizes{4, 1, 4, 1}.pick(), KillFailsSyncs: !pageCacheIsKnown(),
		Lax:      workload.Lax{SlowEnds: frontEnd() == "fuse"},
		Workload: func() *exec.Cmd { return selfAs("workload") },
		AfterRound: func(report faults.Report) {
			rewindWatchdog()
			t.Log(report.Summary())
		},
	}
	must(t, os.Mkdir(config.Logs, 0o755))
	t.Logf("PLAIT_SEED=%d PLAIT_MEMBERS=%d PLAIT_COPIES=%d PLAIT_SHARDS=%d PLAIT_FLASH=%d", config.Seed, members, copies, shards, fastServers)
	return config
}

// withClockSteps swaps the binary for one that is slow to build, since it has a standard library of its own.
func withClockSteps(t *testing.T, config faults.Config) faults.Config {
	config.Binary, config.Kinds = filepath.Join(checkout, "build/skewed/plait"), append(config.Kinds, faults.Clock)
	if !inGuest { // for which the Makefile has built it
		command(t, filepath.Join(checkout, "scripts/build-skewed")).succeeds(t)
	}
	return config
}

func keepsPromises(t *testing.T, config faults.Config) {
	report, err := faults.Run(config)
	t.Logf("\n%v", report)
	if err == nil {
		return
	}
	t.Errorf("PLAIT_SEED=%d: %v", config.Seed, err)
	if !inGuest { // whose files go with it, so there the workspace shows the ends of the logs
		kept, err := os.MkdirTemp("", "plait-faults")
		must(t, err)
		must(t, os.CopyFS(kept, os.DirFS(config.Logs)))
		must(t, os.RemoveAll(config.Logs))
		t.Logf("the logs and the history are kept in %s", kept)
	}
}

func TestServersKeepTheirPromisesUnderFaults(t *testing.T) {
	keepsPromises(t, faultRun(t, 22))
}

func TestSoakPromisesAreKeptUnderManyFaults(t *testing.T) {
	count := number("PLAIT_FAULTS", sizes{guest: 12, host: 96, guestSoak: 60, hostSoak: 1000}.pick())
	keepsPromises(t, withClockSteps(t, faultRun(t, count)))
}
