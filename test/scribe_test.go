package test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"time"
)

// The scribe runs in a guest whose power will be cut. It checks the files that earlier boots had confirmed,
// and then writes more. It prints a file's name and size each time that fsync has confirmed them.

const (
	scribeDir = "/scratch/mnt"
	// confirmedEnv has the sizes by name, in JSON, and bootEnv a prefix for new names. Without one, nothing is written.
	confirmedEnv, bootEnv = "PLAIT_TEST_CONFIRMED", "PLAIT_TEST_BOOT"
	confirmation          = "confirmed %s %d\n"
)

func seedOf(name string) uint64 { return uint64(crc32.ChecksumIEEE([]byte(name)) >> 8) }

func runScribe() error {
	var confirmed map[string]int
	if err := json.Unmarshal([]byte(os.Getenv(confirmedEnv)), &confirmed); err != nil {
		return err
	}
	up := exec.Command(plaitBinary, "up", scribeDir, "--state", "/scratch/state", "--client", "kernel", "--client-timeout", "10s",
		"--meta", fmt.Sprint(members), "--copies", fmt.Sprint(copies))
	if out, err := up.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", up, err, out)
	}
	for name, size := range confirmed {
		if err := checkScribed(name, size); err != nil {
			return err
		}
	}
	boot := os.Getenv(bootEnv)
	if boot == "" {
		return awaitCleanScrub()
	}
	failed := make(chan error)
	for name, most := range map[string]int{"long": 600 * kib, "short": 3 * kib} {
		go func() { failed <- scribe(boot+name, most, -1) }()
	}
	go func() {
		var err error
		for i := 0; err == nil; i++ {
			err = scribe(fmt.Sprint(boot, "file-", i), 40*kib, 1)
		}
		failed <- err
	}()
	return <-failed
}

// scribe appends pieces that end within a block, so that each write changes a block that holds confirmed bytes.
func scribe(name string, most, syncs int) error {
	f, err := os.Create(filepath.Join(scribeDir, name))
	if err != nil {
		return err
	}
	for size := 0; syncs != 0; syncs-- {
		for range 1 + rand.IntN(3) {
			n, err := f.Write(noise(make([]byte, 8+8*rand.IntN(most/8)), seedOf(name), size))
			if size += n; err != nil {
				return err
			}
		}
		if err := f.Sync(); err != nil {
			return err
		}
		fmt.Printf(confirmation, name, size)
	}
	return f.Close()
}

// checkScribed allows zeros in place of what was never confirmed, and nothing else.
func checkScribed(name string, confirmed int) error {
	got, err := os.ReadFile(filepath.Join(scribeDir, name))
	if err != nil {
		return err
	}
	if len(got) < confirmed {
		return fmt.Errorf("%s has %d bytes, and fsync had confirmed %d", name, len(got), confirmed)
	}
	want := someNoise(seedOf(name), len(got))
	if bytes.Equal(got, want) {
		return nil
	}
	for i := range got {
		if got[i] != want[i] && (i < confirmed || got[i] != 0) {
			return fmt.Errorf("%s is wrong at byte %d, and fsync had confirmed %d", name, i, confirmed)
		}
	}
	return nil
}

// awaitCleanScrub shows that the cluster heals, and takes no torn write for rot.
func awaitCleanScrub() error {
	commands := []string{"status"}
	if copies > 1 {
		commands = append(commands, "scrub")
	}
	for start := time.Now(); len(commands) > 0; {
		switch out, err := exec.Command(plaitBinary, commands[0], "--config", "/scratch/state/plait.toml").CombinedOutput(); {
		case err == nil:
			commands = commands[1:]
		case commands[0] == "scrub" || time.Since(start) > patience/4:
			return fmt.Errorf("plait %s: %w\n%s", commands[0], err, out)
		default:
			time.Sleep(time.Second)
		}
	}
	return nil
}
