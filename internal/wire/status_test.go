package wire_test

import (
	"errors"
	"fmt"
	"syscall"
	"testing"

	"github.com/plaitfs/plait/internal/wire"
)

func TestAnErrorKeepsItsKindAndItsTextAcrossTheWire(t *testing.T) {
	for _, c := range []struct{ sent, kind error }{
		{nil, nil},
		{syscall.ENOENT, syscall.ENOENT},
		{wire.Outdated, wire.Outdated},
		{wire.Status(4242), wire.Status(4242)},
		{wire.Errorf(wire.Refused, "key %d", 1), wire.Refused},
		{fmt.Errorf("write: %w", syscall.ENOSPC), syscall.ENOSPC},
		{errors.New("anything else"), syscall.EIO},
	} {
		status, reason := wire.StatusOf(c.sent)
		if got := status.Err(reason); !errors.Is(got, c.kind) || fmt.Sprint(got) != fmt.Sprint(c.sent) {
			t.Errorf("%v arrived as %#v", c.sent, got)
		}
	}
}
