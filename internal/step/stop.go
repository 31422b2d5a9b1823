//go:build steps

package step

import (
	"os"
	"path/filepath"
	"strconv"
	"time"
)

// Reached stops if $PLAIT_STEPS has a file of the step's name. It renames that to "stopped.PID", and goes on once it is removed.
func Reached(name string) {
	dir := os.Getenv("PLAIT_STEPS")
	stopped := filepath.Join(dir, "stopped."+strconv.Itoa(os.Getpid()))
	if dir == "" {
		return
	}
	for err := os.Rename(filepath.Join(dir, name), stopped); err == nil; _, err = os.Stat(stopped) {
		time.Sleep(5 * time.Millisecond)
	}
}
