//go:build steps

package step

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/plaitfs/plait/internal/wire/pb"
)

// Reached stands still while $PLAIT_STEPS has a directory NAME.PID, in which it leaves a file for the operation.
func Reached(name string, operation any) {
	dir := filepath.Join(os.Getenv("PLAIT_STEPS"), fmt.Sprint(name, ".", os.Getpid()))
	if order, ok := operation.(*pb.Order); ok {
		operation = fmt.Sprint(order.Truncation != nil, order.Survey != nil, order.Survey.GetReserve() != nil, order.Space)
	}
	file := filepath.Join(dir, fmt.Sprint(operation))
	for err := os.WriteFile(file, nil, 0o600); err == nil; _, err = os.Stat(file) {
		time.Sleep(5 * time.Millisecond)
	}
}
