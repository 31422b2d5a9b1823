package store

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/epoch"
	"github.com/plaitfs/plait/server/record"
)

const prunedAtOnce = 256 // files

// worth reports whether a past has blocks that a snapshot needs, and whether it has others.
func worth(epochs *pb.Epochs, id segmentID, u usage) (needed, spare bool) {
	spare = u.blocks > u.written
	for born := range u.births {
		wanted := epoch.Needed(epochs, born, id.died())
		needed, spare = needed || wanted, spare || !wanted
	}
	return needed, spare
}

// prune durably frees the blocks of a file's pasts that no snapshot needs. The server has learned those epochs.
func (s *Server) prune(number uint64, epochs *pb.Epochs) error {
	defer s.cache.unpin(s.cache.pin(number))
	var doomed []segmentID
	err := s.withHoldings(number, func(n *inode) error {
		var thinned []segmentID
		n.holdings.eachPast(func(id segmentID, u usage) {
			if needed, spare := worth(epochs, id, u); !needed {
				doomed = append(doomed, id)
			} else if spare {
				thinned = append(thinned, id)
			}
		})
		return s.changeDurably(n, thinned, func(past *segment) error { return past.thin(epochs) })
	})
	if err != nil || len(doomed) == 0 {
		return err
	}
	return s.cache.alone(number, func(n *inode) error {
		if err := s.gather(n); err != nil {
			return err
		}
		doomed = nil // a write may have added to one
		n.holdings.eachPast(func(id segmentID, u usage) {
			if needed, _ := worth(epochs, id, u); !needed {
				doomed = append(doomed, id)
			}
		})
		return s.dropFiles(n, doomed)
	})
}

// thin leaves a past alone whose table is not to be trusted, until that is mended.
func (s *segment) thin(epochs *pb.Epochs) error {
	if err := s.checkTable(0); errors.Is(err, wire.Damaged) {
		return nil
	} else if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	e := between(0, blockEnd(s.mu.length))
	table, buf, err := s.readEntries(e)
	if err != nil || e.Length == 0 {
		return err
	}
	defer buf.Free()
	if err := s.reopen(e); err != nil {
		return err
	}
	s.touch()
	s.mu.reopenedAt = time.Time{} // so that the flush seals it
	err = s.free(e, table, func(i int) bool {
		return table.held(i) && (table.fill(i) == 0 || !epoch.Needed(epochs, table.origin(i).epoch, s.id.died()))
	})
	if err != nil {
		return s.tear(e, err)
	}
	return s.storeEntries(e, table)
}

// pruner goes through all pasts when the server starts, and whenever a snapshot has gone.
type pruner struct {
	*Server
	deaths int // as of the last whole pass
}

func (p *pruner) step(ctx context.Context) (failed error) {
	epochs := p.state.epochs()
	if epoch.Deaths(epochs) == p.deaths {
		return nil
	}
	for start, more := uint64(0), true; more && ctx.Err() == nil; {
		var inodes []uint64
		more = false
		err := p.catalog.eachPast(start, func(id segmentID, stored *record.Segment) bool {
			if needed, spare := worth(epochs, id, usageOf(stored)); id.inode >= start && (spare || !needed || ranges(stored.Sealed) != allRanges) {
				inodes, start = append(inodes, id.inode), id.inode+1
			}
			more = len(inodes) == prunedAtOnce
			return !more
		})
		if err != nil {
			return err
		}
		for _, number := range inodes {
			failed = cmp.Or(ctx.Err(), p.prune(number, epochs), failed)
		}
	}
	if failed = cmp.Or(failed, ctx.Err()); failed == nil {
		p.deaths = epoch.Deaths(epochs)
	}
	return failed
}

// weigh adds up what the pasts hold for each snapshot.
func (s *Server) weigh(ctx context.Context) (*pb.Weights, error) {
	type life struct{ born, died uint32 }
	bytes := map[life]uint64{}
	var failed error
	err := s.catalog.eachPast(0, func(id segmentID, stored *record.Segment) bool {
		u := usageOf(stored)
		if ranges(stored.Sealed) != allRanges { // so the record lags
			failed = s.cache.shared(id.inode, func(n *inode) (err error) {
				u, err = s.findUsage(n, id)
				return err
			})
		}
		for born, blocks := range u.births {
			bytes[life{born, id.died()}] += uint64(blocks) * wire.BlockSize
		}
		return failed == nil && ctx.Err() == nil
	})
	weights, epochs := &pb.Weights{Own: map[uint32]uint64{}, Held: map[uint32]uint64{}}, s.state.epochs()
	for lived, count := range bytes {
		weights.Total += count
		holders := epoch.Between(epochs, lived.born, lived.died)
		for _, holder := range holders {
			if weights.Held[holder] += count; len(holders) == 1 {
				weights.Own[holder] += count
			}
		}
	}
	return weights, cmp.Or(err, failed, ctx.Err())
}
