package meta

import (
	"context"
	"math/rand/v2"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
)

// backups are the instants of the metadata that are being copied out. Each lasts as long as the connection that began it.
type backups struct {
	server *Server
	mu     sync.Mutex // also keeps one from being closed while it is read
	byID   map[uint64]*pebble.Snapshot
}

func (b *backups) read(ctx context.Context, r *pb.MetaBackupRequest) (*pb.MetaBackupPart, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	id := r.Backup
	if id == 0 {
		if err := b.server.collectEverywhere(ctx); err != nil {
			return nil, err
		}
		instant, _, err := b.server.instant(ctx)
		if err != nil {
			return nil, err
		}
		id = rand.Uint64() | 1
		b.byID[id] = instant
		b.server.chores.Go(func() {
			_ = await.Closed(ctx, b.server.lifetime.Done())
			b.mu.Lock()
			defer b.mu.Unlock()
			_ = b.byID[id].Close()
			delete(b.byID, id)
		})
	}
	if b.byID[id] == nil {
		return nil, wire.Again
	}
	records, err := kv.Run(b.byID[id], namespace.Prefix, r.From)
	return &pb.MetaBackupPart{Backup: id, Records: records}, err
}
