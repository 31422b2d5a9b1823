// Package uptime is the clock that leases count on. Unlike Go's monotonic clock, it runs on while the machine
// sleeps, as the clocks of the lease's other parties do.
package uptime

import (
	"time"

	"golang.org/x/sys/unix"
)

// Now returns the time since the machine booted.
func Now() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // every kernel has it
	return time.Duration(now.Nano())
}
