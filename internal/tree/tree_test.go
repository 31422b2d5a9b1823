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

func add(a, b uint32) uint32 { return a + b }

func TestServersAreCalledSideBySideAndTheirRepliesMerged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var arrived sync.WaitGroup
		arrived.Add(3)
		sum, err := tree.Gather(t.Context(), []uint32{1, 2, 4}, func(_ context.Context, server uint32) (uint32, error) {
			arrived.Done()
			arrived.Wait()
			return server, nil
		}, 8, add)
		if sum != 15 || err != nil {
			t.Errorf("gathered %d, %v", sum, err)
		}
	})
}

func TestOneFailureSparesNoServerItsCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		servers, failure := make([]uint32, 200), errors.New("no")
		servers[0] = 9
		var finished atomic.Int32
		sum, err := tree.Gather(t.Context(), servers, func(ctx context.Context, server uint32) (uint32, error) {
			if server == 9 {
				return 0, failure
			}
			time.Sleep(time.Second)
			finished.Add(1)
			return 1, ctx.Err()
		}, 0, add)
		if !errors.Is(err, failure) || err.Error() != "I/O server 9: no" || finished.Load() != 199 || sum != 0 {
			t.Errorf("%d calls finished, with %d, %v", finished.Load(), sum, err)
		}
	})
}
