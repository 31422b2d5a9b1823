// Package tree is how one server has many others do the same thing. The tree is flat: its root sends
// to every member itself.
package tree

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"
)

const fanOut = 64

// Gather calls send for all servers side by side, waits for every one, and merges their replies into none, or else
// their errors. merge must not care for order or grouping.
func Gather[Reply any](
	ctx context.Context, servers []uint32, send func(context.Context, uint32) (Reply, error), none Reply, merge func(a, b Reply) Reply,
) (Reply, error) {
	replies, failures := make([]Reply, len(servers)), make([]error, len(servers))
	var group errgroup.Group
	group.SetLimit(fanOut)
	for i, server := range servers {
		group.Go(func() (err error) {
			if replies[i], err = send(ctx, server); err != nil {
				failures[i] = fmt.Errorf("I/O server %d: %w", server, err)
			}
			return nil
		})
	}
	if err := errors.Join(group.Wait(), errors.Join(failures...)); err != nil {
		return none, err
	}
	for _, reply := range replies {
		none = merge(none, reply)
	}
	return none, nil
}
