package client

import (
	"context"
	"maps"
	"slices"
	"syscall"

	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	// maxNames bounds the names that are cached of one directory.
	maxNames     = maxWeight * namesPerUnit / 4
	namesPerUnit = 8 // of weight
)

// DirEntry is a name in a directory.
type DirEntry struct {
	Name  string
	Next  uint64 // the position that follows it
	Inode uint64
	Type  uint32 // the S_IFMT bits of its mode
}

// directory is what is cached of one. Under a lease, only this client's changes alter it.
type directory struct {
	names map[string]uint64 // 0 for one that is free
	taken int64             // how many of them are not
	page  *page             // the one that was fetched last

	misses    int64    // lookups that it could not answer
	order     []uint64 // the inodes, as they were some notes ago
	unordered int
}

// page is a part of a listing. It never changes.
type page struct {
	position uint64
	entries  []DirEntry
	last     bool
}

func (d *directory) weight() int {
	if d.page == nil {
		return len(d.names) / namesPerUnit
	}
	return (len(d.names) + len(d.page.entries)) / namesPerUnit
}

// byAge returns most of the inodes that are known, sorted by number.
func (d *directory) byAge() []uint64 {
	if d.unordered > len(d.order)/8 {
		d.order, d.unordered = slices.DeleteFunc(slices.Sorted(maps.Values(d.names)), func(inode uint64) bool { return inode == 0 }), 0
	}
	return d.order
}

// rename takes in a deferred change of a name. A directory whose names are all known needs no note of those that are free.
func (e *entry) rename(name string, inode uint64) {
	if e.dir.forget(name); inode != 0 || e.dir.taken != e.inode.Attr.Size {
		e.dir.note(name, inode)
	}
}

func (d *directory) forget(name string) {
	if d.names[name] != 0 {
		d.taken--
	}
	delete(d.names, name)
}

func (d *directory) note(name string, inode uint64) {
	if d.names == nil || len(d.names) >= maxNames {
		d.names, d.taken = map[string]uint64{}, 0
	}
	if d.forget(name); inode != 0 {
		d.taken, d.unordered = d.taken+1, d.unordered+1
	}
	d.names[name] = inode
}

// from returns the entries from a position on, if the page knows them.
func (p *page) from(position uint64) (entries []DirEntry, known bool) {
	if p == nil {
		return nil, false
	}
	skip := 0
	if position != p.position {
		if skip = 1 + slices.IndexFunc(p.entries, func(e DirEntry) bool { return e.Next == position }); skip == 0 {
			return nil, false
		}
	}
	return p.entries[skip:], skip < len(p.entries) || p.last
}

// find returns what a name stands for, if that is known.
func (e *entry) find(name string) (inode uint64, known bool) {
	if !e.meets(lease.NeedAttr) || e.changingNames[name] > 0 {
		return 0, false
	}
	if inode, known = e.dir.names[name]; known {
		return inode, true
	}
	// A directory's size is its count of names.
	attr := e.inode.Attr
	return 0, e.changing == 0 && attr.Mode&syscall.S_IFMT == syscall.S_IFDIR && e.dir.taken == attr.Size &&
		len(name) <= wire.MaxName && name != "" && name != "." && name != ".."
}

// find returns the inode that a name stands for, or 0.
func (s *session) find(ctx context.Context, dir uint64, name string) (inode uint64, err error) {
	if dir == wire.RootInode && name == wire.SnapshotsName {
		return wire.SnapshotsInode, nil
	}
	known := false
	s.mu.Lock()
	if e := s.held.entries[dir]; e != nil && s.live() {
		if inode, known = e.find(name); !known && s.lookBelow(ctx, e) && s.live() {
			inode, known = e.find(name)
		}
		s.held.touch(e)
	}
	s.mu.Unlock()
	if known {
		return inode, nil
	}
	reply, err := ask(ctx, s, &query[pb.LookupRequest, pb.LookupReply]{
		method: wire.Lookup, inode: dir,
		build: func(caller *pb.Caller) *pb.LookupRequest {
			return &pb.LookupRequest{Caller: caller, Name: nameIn(dir, name)}
		},
		take: func(f *flight, reply *pb.LookupReply) {
			if e, _ := s.install(f, reply.Dir); e != nil {
				e.dir.note(name, reply.Inode)
				s.held.tidy(e)
			}
			_, _ = s.install(f, reply.Found) // it is asked for by itself otherwise
		},
	})
	if err == nil {
		s.listIfMissed(ctx, dir)
	}
	return reply.GetInode(), err
}

// Covers reports whether a name stands for an inode, under leases on both whose recalls have not begun. It never waits.
func (n *Inodes) Covers(dir uint64, name string, inode uint64) bool {
	s := n.client.session
	s.mu.Lock()
	defer s.mu.Unlock()
	parent, e := s.held.entries[dir], s.held.entries[inode]
	if parent == nil || e == nil || parent.recalling || e.recalling || !e.meets(lease.NeedAttr) || !s.live() {
		return false
	}
	found, known := parent.find(name)
	if !known || found != inode {
		return false
	}
	e.foundIn = dir
	return true
}

// ReadDir returns up to limit entries, and at most 1,024, from a position on. Position 0 is the start, with "." and
// "..". There are none at the end. A position stays valid whatever happens to the directory.
func (n *Inodes) ReadDir(ctx context.Context, dir, position uint64, limit int) (entries []DirEntry, err error) {
	s, known := n.client.session, false
	s.mu.Lock()
	if e := s.held.entries[dir]; e != nil && e.changing == 0 && s.live() {
		if entries, known = e.dir.page.from(position); !known && s.lookBelow(ctx, e) && e.changing == 0 && s.live() {
			entries, known = e.dir.page.from(position)
		}
	}
	s.mu.Unlock()
	if !known {
		listed, err := s.list(ctx, dir, position)
		if err != nil {
			return nil, err
		}
		entries = listed.entries
	}
	return slices.Clone(entries[:min(max(limit, 1), len(entries))]), nil
}

// list fetches a page.
func (s *session) list(ctx context.Context, dir, position uint64) (listed *page, err error) {
	_, err = ask(ctx, s, &query[pb.ReadDirRequest, pb.ReadDirReply]{
		method: wire.ReadDir, inode: dir,
		build: func(caller *pb.Caller) *pb.ReadDirRequest {
			return &pb.ReadDirRequest{Caller: caller, Dir: dir, Position: position, Limit: wire.MaxReadDir}
		},
		take: func(f *flight, reply *pb.ReadDirReply) { listed, _ = s.takeListing(f, position, reply) },
	})
	return listed, err
}

// takeListing needs s.mu. It returns the directory's entry too, if the page is up to date.
func (s *session) takeListing(f *flight, position uint64, reply *pb.ReadDirReply) (*page, *entry) {
	listed := &page{position, make([]DirEntry, len(reply.Entries)), reply.End}
	e, _ := s.install(f, reply.Dir)
	for i, sent := range reply.Entries {
		name := string(sent.Name)
		listed.entries[i] = DirEntry{Name: name, Next: sent.Next, Inode: sent.Inode, Type: sent.Type}
		if e != nil && name != "." && name != ".." {
			e.dir.note(name, sent.Inode)
		}
	}
	if e != nil {
		e.dir.page = listed
		s.held.tidy(e)
	}
	return listed, e
}
