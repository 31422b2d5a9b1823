package client

import (
	"context"
	"slices"
	"syscall"

	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// maxNames bounds the names that are cached of one directory.
const maxNames = maxWeight / 4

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
}

// page is a part of a listing. It never changes.
type page struct {
	position uint64
	entries  []DirEntry
	last     bool
}

func (d *directory) weight() int {
	if d.page == nil {
		return len(d.names)
	}
	return len(d.names) + len(d.page.entries)/2
}

func (d *directory) forget(name string) {
	if d.names[name] != 0 {
		d.taken--
	}
	delete(d.names, name)
}

func (d *directory) note(name string, inode uint64) {
	if d.names == nil || len(d.names) == maxNames {
		d.names, d.taken = map[string]uint64{}, 0
	}
	if d.forget(name); inode != 0 {
		d.taken++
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
		inode, known = e.find(name)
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
	return reply.GetInode(), err
}

// ReadDir returns up to limit entries, and at most 1,024, from a position on. Position 0 is the start, with "." and
// "..". There are none at the end. A position stays valid whatever happens to the directory.
func (n *Inodes) ReadDir(ctx context.Context, dir, position uint64, limit int) (entries []DirEntry, err error) {
	s, known := n.client.session, false
	s.mu.Lock()
	if e := s.held.entries[dir]; e != nil && e.changing == 0 && s.live() {
		entries, known = e.dir.page.from(position)
	}
	s.mu.Unlock()
	if !known {
		_, err = ask(ctx, s, &query[pb.ReadDirRequest, pb.ReadDirReply]{
			method: wire.ReadDir, inode: dir,
			build: func(caller *pb.Caller) *pb.ReadDirRequest {
				return &pb.ReadDirRequest{Caller: caller, Dir: dir, Position: position, Limit: wire.MaxReadDir}
			},
			take: func(f *flight, reply *pb.ReadDirReply) {
				entries = make([]DirEntry, len(reply.Entries))
				for i, sent := range reply.Entries {
					entries[i] = DirEntry{Name: string(sent.Name), Next: sent.Next, Inode: sent.Inode, Type: sent.Type}
				}
				if e, _ := s.install(f, reply.Dir); e != nil {
					e.dir.page = &page{position, entries, reply.End}
					s.held.tidy(e)
				}
			},
		})
	}
	return slices.Clone(entries[:min(max(limit, 1), len(entries))]), err
}
