package layout

import (
	"cmp"
	"math/bits"
	"slices"
	"syscall"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// Server is what placement knows of an I/O server.
type Server struct {
	ID   uint32
	Rack string // a server without one is a rack to itself
	Load uint32 // the lower, the lighter
	Room int64  // in bytes, where that is known
	Down bool
	Full bool
	// Retiring says that its copies are to be replaced: it is being drained, or has been down for too long.
	Retiring bool
}

func (s Server) usable() bool { return !s.Down && !s.Full && !s.Retiring }

type rack struct {
	name   string
	server uint32
}

func (s Server) rack() rack {
	if s.Rack == "" {
		return rack{server: s.ID}
	}
	return rack{name: s.Rack}
}

func keep(servers []Server, wanted func(Server) bool) []Server {
	return slices.DeleteFunc(slices.Clone(servers), func(s Server) bool { return !wanted(s) })
}

// rackQuota returns the fewest copies of one datafile that a rack must be allowed, and the greatest width that
// servers can then take.
func rackQuota(servers []Server, copies int) (quota, width int) {
	sizes, loners := map[string]int{}, 0
	for _, s := range servers {
		if s.Rack == "" {
			loners++
		} else {
			sizes[s.Rack]++
		}
	}
	fits := func(width int) bool {
		room := loners * min(copies, width, quota*width)
		for _, size := range sizes {
			room += min(size*min(copies, width), quota*width)
		}
		return room >= copies*width
	}
	for quota = 1; !fits(1); {
		quota++
	}
	for width = min(len(servers), MaxWidth); !fits(width); {
		width--
	}
	return quota, width
}

// Meet says why these servers could not give a file that many copies at that width, even if all were up. A width of
// zero is whatever fits.
func Meet(width, copies int64, servers []Server) error {
	servers = keep(servers, func(s Server) bool { return !s.Retiring })
	switch {
	case copies < 1 || copies > MaxCopies:
		return wire.Errorf(syscall.EINVAL, "%d copies: use 1 to %d", copies, MaxCopies)
	case copies > int64(len(servers)):
		return wire.Errorf(syscall.EINVAL, "%d copies need as many I/O servers, and the cluster has %d: add servers, or keep fewer copies",
			copies, len(servers))
	}
	if err := Check(0, width, len(servers)); err != nil {
		return err
	}
	if _, most := rackQuota(servers, int(copies)); width > int64(most) {
		return wire.Errorf(syscall.EINVAL, "a width of %d would put a datafile's %d copies in too few racks: "+
			"use at most %d, or add servers to the smaller racks", width, copies, most)
	}
	return nil
}

// Place lays a new file out on the servers that can take it now. If they are too few for its copies, it gets the
// others later. Its inode number picks the start on their ring, so that small files spread evenly.
func Place(inode uint64, striping *pb.Striping, all []Server) (*pb.Layout, error) {
	servers := keep(all, Server.usable)
	if len(servers) == 0 { // its writes will wait, or fail, as those to any other file do
		servers = keep(all, func(s Server) bool { return !s.Retiring || s.Down })
	}
	if len(servers) == 0 {
		return nil, wire.Errorf(syscall.ENOSPC, "the cluster has no I/O server: start one with `plait serve --role io`")
	}
	layout := &pb.Layout{
		StripeSize: cmp.Or(striping.GetStripeSize(), DefaultStripeSize), Generation: 1,
		Copies: max(striping.GetCopies(), 1), Lazy: striping.GetMode() == pb.Striping_LAZY,
	}
	// Mixed, because inode numbers often come at a stride that the ring's size divides.
	start, _ := bits.Mul64(inode*0x9e3779b97f4a7c15, uint64(len(servers)))
	ring := slices.Concat(servers[start:], servers[:start])
	copies := min(int(layout.Copies), len(ring))
	quota, width := rackQuota(ring, copies)
	width = min(width, int(cmp.Or(striping.GetWidth(), DefaultWidth)))
	var rows [][]uint32
	if copies > 1 && slices.ContainsFunc(ring, func(s Server) bool { return s.Rack != "" }) {
		rows = placeInRacks(ring, width, copies, quota)
	} else {
		rows = placeOnRing(ring, width, copies)
	}
	for _, row := range rows {
		layout.Datafiles = append(layout.Datafiles, &pb.Datafile{Servers: row})
	}
	return layout, nil
}

func lighter(a, b Server) int { return cmp.Compare(a.Load, b.Load) }

// placeOnRing walks round the ring, one copy of the file after the other. Whenever a datafile would meet itself, the walk
// slips on by one server.
func placeOnRing(ring []Server, width, copies int) [][]uint32 {
	size, lap := len(ring), width
	for lap%size != 0 {
		lap += width
	}
	if total := width * copies; total%size != 0 { // the last, partial round must fall to the lightest
		slices.SortStableFunc(ring, lighter)
		slip := size - total/lap
		ring = slices.Concat(ring[slip:], ring[:slip])
	}
	rows := make([][]uint32, width)
	for step := range width * copies {
		rows[step%width] = append(rows[step%width], ring[(step+step/lap)%size].ID)
	}
	return rows
}
