package layout

import (
	"cmp"
	"slices"

	"github.com/plaitfs/plait/internal/wire/pb"
)

// Planner decides where the copies of existing files should be.
type Planner struct {
	servers []Server
	byID    map[uint32]Server
}

// NewPlanner takes any other server for removed.
func NewPlanner(servers []Server) Planner {
	p := Planner{servers: servers, byID: make(map[uint32]Server, len(servers))}
	for _, s := range servers {
		p.byID[s.ID] = s
	}
	return p
}

// Repair names new copies, as stale ones, where a datafile has too few that will stay. It gives up a current copy only
// while enough others are current and up. It reports whether every copy has a place.
func (p Planner) Repair(inode uint64, l *pb.Layout, bytes int64) (placed bool) {
	placed = true
	for i, d := range l.Datafiles {
		for _, server := range Holders(d) {
			if _, known := p.byID[server]; !known {
				forget(d, server)
			}
		}
		if len(d.Servers) == 0 { // stale copies stay, since they may be all that is left of it
			d.Servers = []uint32{Nobody}
			continue
		}
		placed = p.supply(inode, l, d, Share(l, bytes, i)) && placed
		p.trim(d, int(l.Copies))
	}
	return placed
}

func (p Planner) staying(d *pb.Datafile, servers []uint32) []uint32 {
	return slices.DeleteFunc(slices.Clone(servers), func(id uint32) bool { return p.byID[id].Retiring || id == d.Leaving })
}

func (p Planner) supply(inode uint64, l *pb.Layout, d *pb.Datafile, share int64) (enough bool) {
	enough = true
	for _, id := range slices.Concat(d.Joining, d.Stale) {
		if !p.byID[id].Full {
			continue
		}
		// It will not catch up. Without a successor it stays, in case room is made there.
		if successors := p.candidates(inode, l, d, share); len(successors) > 0 {
			forget(d, id)
			d.Stale = append(d.Stale, successors[0].ID)
		} else {
			enough = false
		}
	}
	for len(p.staying(d, Holders(d))) < int(l.Copies) {
		candidates := p.candidates(inode, l, d, share)
		switch {
		case len(candidates) > 0:
			d.Stale = append(d.Stale, candidates[0].ID)
		case d.Leaving != 0:
			d.Leaving = 0
		default:
			return false
		}
	}
	return enough
}

// candidates returns the servers that could take a copy of a datafile: first by how few of its copies their rack has, then
// by how little of the file they have, then by load.
func (p Planner) candidates(inode uint64, l *pb.Layout, d *pb.Datafile, share int64) []Server {
	holders, inRack, onServer := Holders(d), p.racksOf(p.staying(d, Holders(d))), map[uint32]int{}
	for _, other := range l.Datafiles {
		for _, id := range p.staying(other, Holders(other)) {
			onServer[id]++
		}
	}
	lot := func(s Server) uint64 { return (inode + uint64(s.ID)) * 0x9e3779b97f4a7c15 }
	found := keep(p.servers, func(s Server) bool {
		return s.usable() && (s.Room == 0 || s.Room > share) && !slices.Contains(holders, s.ID)
	})
	slices.SortFunc(found, func(a, b Server) int {
		return cmp.Or(inRack[a.rack()]-inRack[b.rack()], onServer[a.ID]-onServer[b.ID], lighter(a, b), cmp.Compare(lot(a), lot(b)))
	})
	return found
}

func (p Planner) racksOf(servers []uint32) map[rack]int {
	counts := map[rack]int{}
	for _, id := range servers {
		counts[p.byID[id].rack()]++
	}
	return counts
}

func (p Planner) trim(d *pb.Datafile, wanted int) {
	// The best come first: those that stay, are current, are up, and are the first of their rack.
	ranked, seen, rank := Holders(d), map[rack]int{}, map[uint32]int{}
	staying := p.staying(d, ranked)
	for _, id := range ranked {
		rank[id] = seen[p.byID[id].rack()]
		seen[p.byID[id].rack()]++
		for i, bad := range []bool{p.byID[id].Down, !slices.Contains(d.Servers, id), !slices.Contains(staying, id)} {
			if bad {
				rank[id] += 16 << i
			}
		}
	}
	slices.SortStableFunc(ranked, func(a, b uint32) int { return rank[a] - rank[b] })
	kept := ranked[:min(wanted, len(ranked))]
	ready := !slices.ContainsFunc(kept, func(id uint32) bool { return p.byID[id].Down || !slices.Contains(d.Servers, id) })
	for _, id := range ranked[len(kept):] {
		if ready || !slices.Contains(d.Servers, id) {
			forget(d, id)
		}
	}
}

// Weigh adds to totals, by server, the bytes of a file that will stay there.
func (p Planner) Weigh(l *pb.Layout, bytes int64, totals map[uint32]int64) {
	for i, d := range l.Datafiles {
		for _, id := range p.staying(d, Holders(d)) {
			totals[id] += Share(l, bytes, i)
		}
	}
}

// Share returns about how many of the bytes that a file takes fall to a datafile.
func Share(l *pb.Layout, bytes int64, datafile int) int64 {
	return Stripes{Size: int64(l.StripeSize), Width: len(l.Datafiles)}.DatafileLength(bytes, datafile)
}

// Balance moves copies of a whole file from servers that have more than their share to those that have less, and never to
// a worse rack. excess has the bytes by which each is over its share, and is kept up to date.
func (p Planner) Balance(inode uint64, l *pb.Layout, bytes int64, excess map[uint32]int64) {
	for i, d := range l.Datafiles {
		share := Share(l, bytes, i)
		from := slices.MaxFunc(d.Servers, func(a, b uint32) int { return cmp.Compare(excess[a], excess[b]) })
		if share == 0 || excess[from] <= share/2 || p.byID[from].Down {
			continue
		}
		d.Leaving = from
		candidates, inRack := p.candidates(inode, l, d, share), p.racksOf(p.staying(d, d.Servers))
		best := slices.IndexFunc(candidates, func(s Server) bool {
			return excess[s.ID] < -share/2 && inRack[s.rack()] <= inRack[p.byID[from].rack()]
		})
		if best < 0 {
			d.Leaving = 0
			continue
		}
		d.Stale = append(d.Stale, candidates[best].ID)
		excess[from] -= share
		excess[candidates[best].ID] += share
	}
}
