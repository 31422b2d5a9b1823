package abi

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// LowerStatsOf returns the counts of each lower mount of the horizontal mount that holds a directory.
func LowerStatsOf(dir string) (all []LowerStats, err error) {
	file, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	for {
		stats := LowerStats{Index: uint32(len(all))}
		if err := ioctl(Device{file}, ioctlLowerStats, &stats); errors.Is(err, unix.ENOENT) && len(all) > 0 {
			return all, nil
		} else if err != nil {
			return nil, err
		}
		all = append(all, stats)
	}
}
