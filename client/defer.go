package client

import (
	"cmp"
	"context"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// resultOf returns the inode whose attributes answer a change, or 0.
func resultOf(change *pb.Change) uint64 {
	return cmp.Or(change.GetMake().GetInode(), change.GetLink().GetInode(), change.GetSetAttr().GetInode(), change.GetSetXattr().GetInode())
}

// deferrable reports whether a change is of a kind whose result a client can know.
func deferrable(change *pb.Change) bool {
	switch kind := change.GetKind().(type) {
	case *pb.Change_Make:
		return !kind.Make.Nameless
	case *pb.Change_Rename:
		return kind.Rename.Flags&^unix.RENAME_NOREPLACE == 0
	case *pb.Change_SetAttr:
		return kind.SetAttr.Size == nil
	case *pb.Change_Link, *pb.Change_Remove, *pb.Change_SetXattr:
		return true
	}
	return false
}

// mayDefer needs s.mu.
func (s *session) mayDefer(shard uint32) bool {
	return !s.dirSync && !s.client.key.Limits().GetReadOnly() && s.backlog.file != nil && s.attachments[shard] != nil && s.attachments[shard].allowance.GetDefer() && s.live()
}

// quiet reports whether the entry's version is the latest, and the next is this client's to make.
func (e *entry) quiet() bool { return e.changing == 0 && e.asking == 0 && !e.through }

// tryDefer makes a change in the cache, if the client has or can soon get all that it touches to itself. A change that
// would fail is not deferred, so that every error is the shard's.
func (s *session) tryDefer(ctx context.Context, change *pb.Change) (done result, ok bool, err error) {
	shard := wire.ShardOf(subjectOf(change))
	s.mu.Lock()
	defer s.mu.Unlock()
	for tries := 0; deferrable(change) && tries < 3 && err == nil; tries++ {
		if err = s.awaitRoom(ctx); err != nil || !s.mayDefer(shard) || s.leavesShard(change) {
			break
		}
		names, inodes := s.touchedBy(change)
		lacking, hopeless := s.lacking(inodes, shard)
		unknown := slices.IndexFunc(names, func(name *pb.Name) bool { return !s.knows(name) })
		switch {
		case hopeless:
			return done, false, nil
		case len(lacking) > 0:
			err = s.own(ctx, lacking, names)
		case unknown >= 0:
			s.mu.Unlock()
			_, _ = s.find(ctx, names[unknown].Dir, string(names[unknown].Name)) // the change meets the same error
			s.mu.Lock()
		default:
			if err = cmp.Or(ctx.Err(), checkGuard(ctx, s.id)); err == nil {
				done, ok = s.deferChange(ctx, change, shard)
			}
			return done, ok, err
		}
	}
	return done, false, err
}

// leavesShard needs s.mu. It reports whether what a change makes may go to another shard than its directory's.
func (s *session) leavesShard(change *pb.Change) bool {
	made := change.GetMake()
	if made == nil {
		return false
	}
	var pin uint32
	if dir := s.held.entries[made.Name.Dir]; dir != nil {
		pin = dir.inode.GetStriping().GetPin()
	}
	shard := wire.ShardOf(made.Name.Dir)
	return pin != shard+1 && (pin != 0 || (s.attachments[shard].allowance.Spread && made.Mode&syscall.S_IFMT == syscall.S_IFDIR))
}

// lacking needs s.mu. It returns the inodes that the client has yet to own, unless one is out of reach for now.
func (s *session) lacking(inodes []uint64, shard uint32) (lacking []uint64, hopeless bool) {
	for _, inode := range inodes {
		e := s.held.entries[inode]
		switch {
		case wire.ShardOf(inode) != shard, e != nil && (e.recalling || e.lost || e.mode == lease.Shared || e.changing > 0):
			return nil, true
		case e != nil && e.meets(lease.NeedOwn):
			hopeless = hopeless || !e.quiet()
		default:
			lacking, hopeless = append(lacking, inode), hopeless || s.refused[inode]
		}
	}
	return lacking, hopeless
}

// knows needs s.mu.
func (s *session) knows(name *pb.Name) (known bool) {
	if dir := s.held.entries[name.Dir]; dir != nil {
		_, known = dir.find(string(name.Name))
	}
	return known
}

// deferChange needs s.mu.
func (s *session) deferChange(ctx context.Context, change *pb.Change, shard uint32) (done result, ok bool) {
	if made := change.GetMake(); made != nil && made.Inode < s.attachments[shard].firstNumber { // it was an evicted session's
		return done, false
	}
	if made := change.GetMake(); made != nil && made.Mode&syscall.S_IFMT == syscall.S_IFREG {
		made.Small = true // it has no layout to go by, and is unfolded if it may keep no bytes
	}
	d := s.newDraft()
	if !s.withinLimits(change) || d.apply(change) != nil {
		return done, false
	}
	serial := s.enqueue(change, shard, d.at, callOf(ctx), false)
	if serial == 0 {
		return done, false
	}
	s.adopt(d, serial)
	done.Outcome = &pb.Outcome{}
	if e := s.held.entries[resultOf(change)]; e != nil {
		done.attr = e.view(e.inode.Attr)
	}
	return done, true
}

// deferWrite needs s.mu. It defers a change of a file's bytes or size, for which the lease Alone is enough. If must is set,
// there is no other way to make it.
func (s *session) deferWrite(e *entry, change *pb.Change, must bool) bool {
	d := s.newDraft()
	inode := d.load(e.number)
	switch kind := change.Kind.(type) {
	case *pb.Change_Write:
		posix.Extend(inode.Attr, kind.Write.Offset+int64(len(kind.Write.Data)))
		inode.Attr.Mtime, inode.Attr.Ctime = d.now, posix.Later(inode.Attr.Ctime, d.now)
	case *pb.Change_Commit:
		if inode.Attr.Size = max(inode.Attr.Size, kind.Commit.End); !inode.Small {
			posix.Extend(inode.Attr, inode.Attr.Size)
		}
		inode.Attr.Mtime, inode.Attr.Ctime = kind.Commit.Mtime, posix.Later(inode.Attr.Ctime, kind.Commit.Mtime)
	case *pb.Change_Unfold:
		inode.Small = !kind.Unfold.Done
	}
	inode.Attr.Version++
	serial := s.enqueue(change, wire.ShardOf(e.number), d.at, nil, must)
	if serial != 0 {
		e.muddled = e.muddled || e.changing > 0
		s.adopt(d, serial)
	}
	return serial != 0
}

// adopt needs s.mu. It puts a draft into the cache.
func (s *session) adopt(d *draft, serial uint64) {
	for _, inode := range d.inodes {
		e := s.held.pin(inode.Attr.Inode)
		if e.inode == nil {
			e.serial, e.bornAt = serial, d.at
			if s.held.setMode(e, lease.OfNew(posix.IsRegular(inode))); posix.IsRegular(inode) {
				e.grant = &grant{small: true, layout: &pb.Layout{}, Access: wire.Access{Session: s.id, Inode: e.number}}
			}
		}
		e.inode, e.dir.page, e.deferred = inode, nil, serial
		s.hit(&s.changing, e)
		for _, f := range s.flights {
			f.outdate(e.number, inode.Attr.Version)
		}
		for _, named := range d.names {
			if named.Name.Dir == e.number {
				e.rename(string(named.Name.Name), named.Inode)
			}
		}
		s.held.unpin(e)
	}
	if s.held.weight > maxWeight {
		nudge(s.crowded)
	}
}
