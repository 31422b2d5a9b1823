package meta

import (
	"cmp"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/cluster"
	"github.com/plaitfs/plait/server/meta/namespace"
)

const (
	healInterval = 500 * time.Millisecond
	healsAtOnce  = 16 // files, for each condition
	// The pause after a file has failed to heal doubles up to this.
	maxHealPause = 30 * time.Second
)

// healer brings the files of one condition nearer to being whole. All that it must know is in their layouts, so it goes
// on after a failover.
type healer struct {
	*Server
	condition layout.Condition
	room      *semaphore.Weighted

	mu       sync.Mutex
	attempts map[uint64]attempt
}

type attempt struct {
	running bool
	pause   time.Duration
	endedAt time.Time
}

func (s *Server) newHealer(condition layout.Condition) *healer {
	return &healer{Server: s, condition: condition, room: semaphore.NewWeighted(healsAtOnce), attempts: map[uint64]attempt{}}
}

func bytesOf(inode *pb.Inode) int64 { return inode.Attr.Blocks * 512 }

// planner goes by the map, and by which servers are up this moment.
func (s *Server) planner() (layout.Planner, error) {
	return read(s, func(view *namespace.View) (layout.Planner, error) {
		servers := view.Map().Servers(s.clock(view))
		for i := range servers {
			servers[i].Down, servers[i].Room = !s.nodes.Up(servers[i].ID), int64(s.nodes.Beat(servers[i].ID).GetSpace().GetAvailable())
		}
		return layout.NewPlanner(servers), nil
	})
}

func (h *healer) round() error {
	if err := await.Closed(h.lifetime, h.sessions.Reclaimed()); err != nil {
		return err
	}
	h.mu.Lock()
	maps.DeleteFunc(h.attempts, func(_ uint64, a attempt) bool { return !a.running && time.Since(a.endedAt) > 2*maxHealPause })
	h.mu.Unlock()
	list := func(view *namespace.View, start uint64, limit int) []uint64 {
		return view.InCondition(h.condition, start, limit)
	}
	return h.eachPage(list, func(page []uint64) error {
		planner, plannerErr := h.planner()
		inodes, err := h.files(page)
		if err = cmp.Or(err, plannerErr); err != nil {
			return err
		}
		for _, inode := range inodes {
			number := inode.Attr.Inode
			if inode.Layout.Doubtful || len(h.tasks(inode)) > 0 || draft(inode, func(l *pb.Layout) { planner.Repair(number, l, bytesOf(inode)) }) != nil {
				h.begin(number)
			}
		}
		h.sleep(sweepPause)
		return nil
	})
}

func (h *healer) begin(number uint64) {
	h.mu.Lock()
	last := h.attempts[number]
	h.mu.Unlock()
	if last.running || time.Since(last.endedAt) < last.pause || h.room.Acquire(h.lifetime, 1) != nil {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.attempts[number] = attempt{running: true}
	h.chores.Go(func() {
		defer h.room.Release(1)
		err := h.heal(number)
		if errors.Is(err, wire.Damaged) {
			h.copies.unhealable.Store(number, true)
		} else {
			h.copies.unhealable.Delete(number)
		}
		h.mu.Lock()
		defer h.mu.Unlock()
		if delete(h.attempts, number); err != nil && !passing(err) && h.lifetime.Err() == nil {
			h.log.Warn("cannot copy a file, and will try again", "inode", number, "error", err)
			h.attempts[number] = attempt{pause: min(max(2*last.pause, healInterval), maxHealPause), endedAt: time.Now()}
		}
	})
}

// passing reports whether an error says only that things have changed meanwhile.
func passing(err error) bool {
	return slices.ContainsFunc([]error{cluster.ErrAway, wire.Outdated, syscall.ESTALE, syscall.EAGAIN}, func(kind error) bool { return errors.Is(err, kind) })
}

// tasks returns an order for each copy that can catch up now.
//
// A lazy file waits for its writers and gives way to clients for the first half of lazy_limit. Then it is copied at full speed.
func (s *Server) tasks(inode *pb.Inode) (orders []*pb.Order) {
	l, written := inode.Layout, s.sessions.Written(inode.Attr.Inode)
	var meekFor int64
	if l.BehindSince != 0 {
		meekFor = l.BehindSince + s.settings().LazyLimit/2 - s.clock(s.view())
	}
	if l.Dirty && (meekFor > 0 || !written) { // it is about to be cleaned, unless it is being written
		return nil
	}
	for i, d := range l.Datafiles {
		sources := slices.DeleteFunc(slices.Clone(d.Servers), func(id uint32) bool { return !s.nodes.Up(id) || (l.Dirty && id != d.Servers[0]) })
		for _, target := range slices.Concat(d.Joining, d.Stale) {
			if len(sources) > 0 && s.nodes.Up(target) {
				orders = append(orders, &pb.Order{Server: target, CatchUp: &pb.CatchUp{
					File: &pb.Placed{Inode: inode.Attr.Inode, Layout: l}, Datafile: uint32(i), Source: sources[rand.N(len(sources))],
					MeekFor: meekFor, Hurry: l.BehindSince != 0,
				}})
			}
		}
	}
	return orders
}

// catchUp returns the orders that were carried out.
func (s *Server) catchUp(orders []*pb.Order) ([]*pb.Order, error) {
	failures := make([]error, len(orders))
	var group sync.WaitGroup
	for i, order := range orders {
		group.Go(func() {
			if _, failures[i] = s.nodes.Send(s.lifetime, order); failures[i] != nil {
				orders[i] = nil
			}
		})
	}
	group.Wait()
	return slices.DeleteFunc(orders, func(order *pb.Order) bool { return order == nil }), cmp.Or(failures...)
}

// heal has stale copies catch up. They count as current only if no write can have passed them by meanwhile: the file stayed clean, or
// they were in its chain all along. So those of a dirty file first get the bulk, which holds up no writer, and then join and get the rest.
func (s *Server) heal(number uint64) error {
	inode, err := s.truncated(s.lifetime, number)
	if err != nil || inode.Layout == nil { // it came from a backup, and has turned out to be small still
		return err
	}
	bytes := bytesOf(inode)
	planner, err := s.planner()
	if err != nil {
		return err
	}
	inode, err = s.relayout(number, func(l *pb.Layout) { planner.Repair(number, l, bytes); s.bypass(l) })
	if err == nil {
		inode, err = s.truncated(s.lifetime, number)
	}
	if err != nil {
		return err
	}
	done, failure := s.catchUp(s.tasks(inode))
	if len(done) > 0 && inode.Layout.Dirty {
		all, err := s.replace(draft(inode, func(l *pb.Layout) {
			for _, order := range done {
				layout.Join(l, int(order.CatchUp.Datafile), order.Server)
			}
		}))
		if err == nil {
			inode, err = s.truncated(s.lifetime, number)
		}
		if !all || err != nil {
			return err
		}
		done, err = s.catchUp(slices.DeleteFunc(s.tasks(inode), func(order *pb.Order) bool {
			return !slices.Contains(inode.Layout.Datafiles[order.CatchUp.Datafile].Joining, order.Server)
		}))
		failure = cmp.Or(failure, err)
	}
	if len(done) == 0 {
		return failure
	}
	if planner, err = s.planner(); err != nil {
		return err
	}
	next := draft(inode, func(l *pb.Layout) {
		for _, order := range done {
			layout.Admit(l, int(order.CatchUp.Datafile), order.Server)
		}
		planner.Repair(number, l, bytes)
	})
	next.TruncateGeneration = &inode.Attr.TruncateGeneration
	_, err = s.replace(next)
	return cmp.Or(err, failure)
}
