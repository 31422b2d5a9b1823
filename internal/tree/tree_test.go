package tree_test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/plaitfs/plait/internal/tree"
)

func TestServersAreCalledSideBySide(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var arrived sync.WaitGroup
		arrived.Add(3)
		err := tree.Broadcast(t.Context(), []uint32{1, 2, 3}, func(context.Context, uint32) error {
			arrived.Done()
			arrived.Wait()
			return nil
		})
		if err != nil {
			t.Error(err)
		}
	})
}

func TestOneFailureSparesNoServerItsCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		servers, failure := make([]uint32, 200), errors.New("no")
		servers[0] = 9
		var finished atomic.Int32
		err := tree.Broadcast(t.Context(), servers, func(ctx context.Context, server uint32) error {
			if server == 9 {
				return failure
			}
			time.Sleep(time.Second)
			finished.Add(1)
			return ctx.Err()
		})
		if !errors.Is(err, failure) || err.Error() != "I/O server 9: no" || finished.Load() != 199 {
			t.Errorf("%d calls finished, with %v", finished.Load(), err)
		}
	})
}
