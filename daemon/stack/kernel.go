package stack

import (
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon"
	"github.com/plaitfs/plait/daemon/kdev/abi"
	"github.com/plaitfs/plait/daemon/stack/lower"
)

// MountInKernel has the module show the mounts as one. It takes its own hold on them, and needs no daemon.
func MountInKernel(mounts lower.Mounts, m daemon.Mount) error {
	options := []string{"policy=" + m.Policy.String()}
	for _, root := range mounts {
		options = append(options, fmt.Sprint("lower=", root.Fd()))
	}
	if err := unix.Mount(m.Source, m.Dir, daemon.HorizontalType, m.Flags, strings.Join(options, ",")); err != nil {
		return fmt.Errorf("mounting %s: %w; dmesg may say why", m.Dir, err)
	}
	return nil
}

// KernelStats reports on a mount that MountInKernel has made.
func KernelStats(dir string) (daemon.Stats, error) {
	all, err := abi.LowerStatsOf(dir)
	if err != nil {
		return daemon.Stats{}, fmt.Errorf("reading the module's counters for %s: %w", dir, err)
	}
	stats := daemon.Stats{FrontEnd: "kernel", Policy: client.Policy(all[0].Policy).String(), StrandsPerServer: len(all)}
	for _, l := range all {
		stats.Lowers = append(stats.Lowers, daemon.LowerStats{
			Index: int(l.Index), Alive: l.Alive != 0, Names: l.Names != 0, Homes: int(l.Homes), BytesRead: l.BytesRead, BytesWritten: l.BytesWritten,
		})
	}
	return stats, nil
}
