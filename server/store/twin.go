package store

import (
	"errors"
	"slices"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

var errNoTwin = errors.New("the segment is not on both tiers")

// withTwin has work read the disk's file of a segment that is still on flash.
func (s *segment) withTwin(upTo int64, work func(twin *segment) error) error {
	s.mu.RLock() // so that it stays demoted, or leaves the flash
	defer s.mu.RUnlock()
	if _, demoted := s.volume.flash.holds(s.id); !demoted {
		return errNoTwin
	}
	f, err := s.volume.disk.Open(s.volume.dir.segment(s.id), 0)
	if err != nil {
		return err
	}
	twin := &segment{id: s.id, inode: s.inode, volume: s.volume}
	twin.mu.file, twin.mu.length, twin.mu.usage = f, s.mu.length, s.mu.usage
	defer twin.close()
	defer f.Uncache(0, tableSize+upTo)
	return work(twin)
}

// exportFromDisk is export that spares the flash, where the disk has a sound copy.
func (s *segment) exportFromDisk(blocks []uint32) (found []*pb.Block, err error) {
	err = s.withTwin(blockExtent(slices.Max(blocks), 1).End(), func(twin *segment) (err error) {
		found, err = twin.export(blocks)
		return err
	})
	if err != nil || slices.ContainsFunc(found, (*pb.Block).GetDamaged) {
		return s.export(blocks)
	}
	return found, nil
}

// scrubTwin has a segment demoted again if the disk's file is damaged in e, where the one on flash has been found sound.
func (s *segment) scrubTwin(e wire.Extent) error {
	err := s.withTwin(e.End(), func(twin *segment) error {
		if e.Offset == 0 {
			if table, u, err := twin.snapshot(); err != nil || table.usage(0).digest != u.digest {
				return wire.Damaged
			}
		}
		if bad, err := twin.rotten(e); err != nil || len(bad) > 0 {
			return wire.Damaged
		}
		return nil
	})
	r := s.volume.flash.find(s.id)
	if err == nil || errors.Is(err, errNoTwin) || r == nil {
		return nil
	}
	return r.locked(func() error {
		if r.mu.where != onBoth {
			return nil
		}
		s.volume.state.log.Warn("the disk's copy of a demoted segment is damaged, and will be made again", "path", s.volume.dir.segment(s.id))
		return r.undemote()
	})
}
