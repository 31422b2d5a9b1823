package namespace

import (
	"syscall"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// A new name takes its directory's next position, and no position is used twice. Listings go from the
// newest name to the oldest, so they end however fast others create. Keys hold complements, to sort that way.
//
// A scan steps over every deleted key that is not yet compacted. So positions are grouped in pages, a listing
// scans one page at a time, and it never looks at a page whose names have all gone.
const (
	firstPosition = 2 // after "." and ".."
	pageSize      = 1024
)

func pageOf(position uint64) uint64 { return (position - firstPosition) / pageSize }

func (v *View) pageKey(dir, page uint64) kv.Key { return v.key(keyPage, dir, ^page) }

func (v *View) positionKey(dir, position uint64) kv.Key {
	return v.key(keyPosition, dir, ^pageOf(position), ^position)
}

func (t *txn) takePosition(dir *pb.Inode) uint64 {
	position := dir.NextPosition
	dir.NextPosition++
	if (position-firstPosition)%pageSize == 0 {
		t.put(t.pageKey(dir.Attr.Inode, pageOf(position)), &record.Page{})
	}
	return position
}

// vacate gives up the position of the name that has left p.
func (t *txn) vacate(p place) {
	if !t.owns(p.dir.Attr.Inode) {
		return
	}
	key := t.pageKey(p.dir.Attr.Inode, pageOf(p.entry.Position))
	if vacated := get[record.Page](t.View, key).GetVacated() + 1; vacated < pageSize {
		t.put(key, &record.Page{Vacated: vacated})
	} else {
		t.delete(key)
	}
}

// ReadDir lists a directory from a position on: 0 for ".", 1 for "..", 2 for the newest name, or an entry's Next
// for the names that are older than it. A position stays valid whatever happens to the directory.
func (v *View) ReadDir(request *pb.ReadDirRequest) (*pb.ReadDirReply, error) {
	dir, err := liveDir(v.Inode(request.Dir))
	if err != nil {
		return nil, err
	}
	limit := int(min(max(request.Limit, 1), wire.MaxReadDir))
	reply := &pb.ReadDirReply{End: true}
	add := func(entry *record.Entry) bool {
		if reply.End = len(reply.Entries) < limit; reply.End {
			reply.Entries = append(reply.Entries,
				&pb.DirEntry{Name: entry.Name, Next: entry.Position + 1, Inode: entry.Inode, Type: entry.Type})
		}
		return reply.End
	}
	if request.Position == 0 {
		add(&record.Entry{Name: []byte("."), Inode: request.Dir, Type: syscall.S_IFDIR})
	}
	if request.Position <= 1 {
		add(&record.Entry{Name: []byte(".."), Inode: v.parent(request.Dir), Type: syscall.S_IFDIR, Position: 1})
	}
	newest := dir.NextPosition - 1
	if request.Position > firstPosition {
		newest = min(newest, request.Position-2)
	}
	if dir.Attr.Size > 0 && newest >= firstPosition {
		v.scanEntries(request.Dir, newest, add)
	}
	return reply, nil
}

// scanEntries visits a directory's entries from the position newest down, until visit returns false.
func (v *View) scanEntries(dir, newest uint64, visit func(*record.Entry) bool) {
	if v.asOf != 0 { // pages have no past
		scanVersions(v, v.key(keyPosition, dir), kv.Key{}.Uint(^pageOf(newest)).Uint(^newest), func(_ kv.Key, entry *record.Entry) bool { return visit(entry) })
		return
	}
	more := true
	v.note(kv.Scan(v.from, v.key(keyPage, dir), kv.Key{}.Uint(^pageOf(newest)), func(page kv.Key, _ *record.Page) bool {
		prefix := v.key(keyPosition, dir).Bytes(page)
		v.note(kv.Scan(v.from, prefix, kv.Key{}.Uint(^newest), func(_ kv.Key, entry *record.Entry) bool {
			more = visit(entry)
			return more
		}))
		return more
	}))
}
