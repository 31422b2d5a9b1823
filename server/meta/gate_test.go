package meta

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
)

// visitor asks to enter a gate, and stays until it is sent away.
type visitor struct {
	entered chan struct{}
	dismiss func()
}

func visit(t *testing.T, g *gates[int], how int64) visitor {
	ctx, cancel := context.WithCancel(t.Context())
	v := visitor{make(chan struct{}), func() { cancel(); synctest.Wait() }}
	go func() {
		if leave, err := g.enter(ctx, 1, how); err == nil {
			close(v.entered)
			<-ctx.Done()
			leave()
		} else if !errors.Is(err, context.Canceled) {
			t.Error(err)
		}
	}()
	synctest.Wait()
	return v
}

func (v visitor) inside() bool {
	select {
	case <-v.entered:
		return true
	default:
		return false
	}
}

func TestAGateServesInTheOrderOfAsking(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g gates[int]
		first, second, lone, late := visit(t, &g, beside), visit(t, &g, beside), visit(t, &g, alone), visit(t, &g, beside)
		if first.dismiss(); !first.inside() || !second.inside() || lone.inside() || late.inside() {
			t.Fatal("not just the first two are inside")
		}
		if second.dismiss(); !lone.inside() || late.inside() {
			t.Fatal("the third is not alone")
		}
		if lone.dismiss(); !late.inside() {
			t.Fatal("the last was left out")
		}
	})
}

func TestGivingUpOnAGateLetsTheNextInAndLeavesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g gates[int]
		first, lone, late := visit(t, &g, beside), visit(t, &g, alone), visit(t, &g, beside)
		if lone.dismiss(); lone.inside() || !late.inside() {
			t.Fatal("the one who gave up is still in the way")
		}
		other := passes{g.tryAlone(2)}
		if g.tryAlone(1) != nil || other[0] == nil {
			t.Fatal("trying does not tell a gate in use from a free one")
		}
		other.leave()
		first.dismiss()
		if late.dismiss(); len(g.byKey) != 0 {
			t.Errorf("%d gates are left", len(g.byKey))
		}
	})
}
