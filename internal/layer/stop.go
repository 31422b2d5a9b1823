//go:build layers

package layer

import (
	"fmt"
	"os"
	"runtime/pprof"
	"time"
)

var last = os.Getenv("PLAIT_STOP_AT")

// StopsAt goes by $PLAIT_STOP_AT.
func StopsAt(layer string) bool { return layer == last }

// Profiles go to the directory $PLAIT_PROFILES, a new one every few seconds, since processes end without notice.
func init() {
	dir := os.Getenv("PLAIT_PROFILES")
	go func() {
		for dir != "" {
			path := fmt.Sprintf("%s/%d-%d", dir, os.Getpid(), time.Now().UnixNano())
			file, err := os.Create(path)
			if err != nil || pprof.StartCPUProfile(file) != nil {
				return
			}
			time.Sleep(5 * time.Second)
			if pprof.StopCPUProfile(); file.Close() != nil || os.Rename(path, path+".pprof") != nil {
				return
			}
		}
	}()
}
