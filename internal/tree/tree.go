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

// Broadcast calls send for all servers side by side, waits for every one, and merges their errors.
func Broadcast(ctx context.Context, servers []uint32, send func(ctx context.Context, server uint32) error) error {
	failures := make([]error, len(servers))
	var group errgroup.Group
	group.SetLimit(fanOut)
	for i, server := range servers {
		group.Go(func() error {
			if err := send(ctx, server); err != nil {
				failures[i] = fmt.Errorf("I/O server %d: %w", server, err)
			}
			return nil
		})
	}
	return errors.Join(group.Wait(), errors.Join(failures...))
}
