package meta

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
)

const (
	cleanInterval = time.Second
	// flushPatience, times down_after, is how long a round waits for a server. The files of one that is slower wait for a later round.
	flushPatience = 5
)

// cleanAll makes the dirty files clean that nobody may write. Their servers sync them and sum them up, and a copy that differs
// from the first is recorded as stale. From then on any current copy can be read, and no loss of power concerns the file.
func (s *Server) cleanAll() error {
	if err := await.Closed(s.lifetime, s.sessions.Reclaimed()); err != nil {
		return err
	}
	return s.eachPage((*namespace.View).Dirty, func(page []uint64) error {
		defer s.copies.cleaning.Clear()
		inodes, err := s.files(slices.DeleteFunc(page, func(number uint64) bool { return !s.beginCleaning(number) }))
		if err != nil {
			return err
		}
		var drafts []*redraft
		inodes = slices.DeleteFunc(inodes, func(inode *pb.Inode) bool {
			eviction, _ := s.sessions.Unsettled(inode.Attr.Inode)
			drafts = append(drafts, draft(inode, s.bypass)) // which leaves it to the next round
			chain := layout.Gather(inode.Layout, layout.Chain)
			return inode.Layout.Doubtful || !s.nodes.Enforce(chain, eviction) || slices.ContainsFunc(chain, s.nodes.Away)
		})
		if _, err := s.replace(drafts...); err != nil {
			return err
		}
		return s.clean(inodes)
	})
}

func (s *Server) beginCleaning(number uint64) bool {
	if s.sessions.Written(number) {
		return false
	}
	leave := s.inodeGates.tryAlone(number)
	if leave == nil {
		return false
	}
	defer leave()
	s.copies.cleaning.Store(number, true)
	return !s.sessions.Written(number)
}

type copyID struct {
	server   uint32
	inode    uint64
	datafile int
}

// sumUp returns the digests of the files' copies, and which servers gave none for which files, with datafile 0.
func (s *Server) sumUp(inodes []*pb.Inode) (sums map[copyID]uint64, failed map[copyID]error) {
	flushes := map[uint32][]uint64{}
	for _, inode := range inodes {
		for _, server := range layout.Gather(inode.Layout, layout.Chain) {
			flushes[server] = append(flushes[server], inode.Attr.Inode)
		}
	}
	sums, failed = map[copyID]uint64{}, map[copyID]error{}
	ctx, cancel := context.WithTimeout(s.lifetime, flushPatience*time.Duration(s.settings().DownAfter))
	defer cancel()
	epochs := s.view().Epochs()
	var mu sync.Mutex
	var group sync.WaitGroup
	for server, numbers := range flushes {
		group.Go(func() {
			reply, err := s.nodes.Send(ctx, &pb.Order{Server: server, Flushes: numbers, Epochs: epochs})
			mu.Lock()
			defer mu.Unlock()
			for _, number := range numbers {
				failed[copyID{server: server, inode: number}] = err
			}
			for _, digest := range reply.GetDigests() {
				switch id := (copyID{server: server, inode: digest.Inode}); {
				case digest.Failed:
					failed[id] = syscall.EIO
				case digest.Unsure: // a snapshot has just gone
					failed[id] = cmp.Or[error](failed[id], wire.Again)
				default:
					sums[copyID{server, digest.Inode, int(digest.Datafile)}] = digest.Sum
				}
			}
		})
	}
	group.Wait()
	return sums, failed
}

func (s *Server) clean(inodes []*pb.Inode) error {
	sums, failed := s.sumUp(inodes)
	var inside passes
	defer inside.leave()
	var drafts []*redraft
	for _, inode := range inodes {
		number := inode.Attr.Inode
		leave := s.inodeGates.tryAlone(number)
		if leave == nil {
			continue
		}
		inside = append(inside, leave)
		_, untouched := s.copies.cleaning.Load(number)
		failure := func(server uint32) error { return failed[copyID{server: server, inode: number}] }
		if slices.ContainsFunc(layout.Gather(inode.Layout, layout.Chain), func(id uint32) bool { return failure(id) != nil }) {
			drafts = append(drafts, draft(inode, func(l *pb.Layout) {
				layout.Bypass(l, func(id uint32) bool { return errors.Is(failure(id), syscall.EIO) }, func(id uint32) bool { return failure(id) == nil })
			}))
			continue
		}
		if !untouched || !inode.Layout.Dirty {
			continue
		}
		next := draft(inode, func(l *pb.Layout) {
			l.Dirty, l.Shedding = false, false
			for i, d := range l.Datafiles {
				for _, server := range slices.Clone(d.Servers[1:]) {
					if sums[copyID{server, number, i}] != sums[copyID{d.Servers[0], number, i}] {
						layout.Drop(d, server, func(uint32) bool { return true })
					}
				}
			}
		})
		next.TruncateGeneration = &inode.Attr.TruncateGeneration
		drafts = append(drafts, next)
	}
	_, err := s.replace(drafts...)
	return err
}
