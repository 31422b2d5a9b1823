package kdev

import (
	"strings"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon/kdev/abi"
	"github.com/plaitfs/plait/internal/lock"
)

// listingSize is about what one getdents(2) takes.
const listingSize = 32 << 10

func changeOf(call *abi.Upcall) client.AttrChange {
	return client.AttrChange{
		Mode:  ifSet(call, abi.SetMode, call.Mode),
		UID:   ifSet(call, abi.SetUID, call.UID),
		GID:   ifSet(call, abi.SetGID, call.GID),
		Size:  ifSet(call, abi.SetSize, int64(call.Offset)),
		Atime: ifSet(call, abi.SetAtime, call.Atime.Time()),
		Mtime: ifSet(call, abi.SetMtime, call.Mtime.Time()),
	}
}

func ifSet[T any](call *abi.Upcall, flag uint32, value T) *T {
	if call.Flags&flag == 0 {
		return nil
	}
	return &value
}

func attrOf(a client.Attr) abi.Attr {
	return abi.Attr{
		Inode: a.Inode, Version: a.Version, Size: uint64(a.Size), Blocks: uint64(a.Blocks),
		Atime: abi.TimeOf(a.Atime), Mtime: abi.TimeOf(a.Mtime), Ctime: abi.TimeOf(a.Ctime),
		Mode: a.Mode, Links: a.Links, UID: a.UID, GID: a.GID, Device: a.Device,
		TruncateGeneration: a.TruncateGeneration,
	}
}

// leasedAttr describes a lease in use.
func leasedAttr(use *client.Use) abi.Attr {
	attr := attrOf(use.Attr)
	if attr.Lease = use.Mode; use.Settled {
		attr.Flags |= abi.AttrSettled
	}
	if use.Bare {
		attr.Flags |= abi.AttrBare
	}
	return attr
}

func accessOf(a client.Access) abi.Access {
	return abi.Access{Session: a.Session, Epoch: a.Epoch, Generation: a.Generation, TruncateGeneration: a.TruncateGeneration, Grant: a.Grant}
}

// leasedBody names each datafile's first copy, which orders the writes and so is never behind.
func leasedBody(use *client.Use, withServers bool) []byte {
	access := use.Access()
	body := abi.Append(nil, abi.Leased{
		Attr: leasedAttr(use), Access: accessOf(access), StripeSize: access.StripeSize, Width: uint32(len(access.Datafiles)),
	})
	for i := 0; withServers && i < len(access.Datafiles); i++ {
		body = abi.Append(body, access.Datafiles[i][0])
	}
	return body
}

func lockOf(l abi.Lock) lock.Lock {
	return lock.Lock{Holder: lock.Holder{Owner: l.Owner, Family: l.Family}, Kind: l.Kind, Start: l.Start, Last: l.Last, PID: l.PID}
}

func locksBody(inode uint64, locks ...lock.Lock) (body []byte) {
	for _, l := range locks {
		body = abi.Append(body, abi.Lock{Inode: inode, Owner: l.Owner, Start: l.Start, Last: l.Last, Family: l.Family, Kind: l.Kind, PID: l.PID})
	}
	return body
}

func namesBody(names []string, trusted bool) (body []byte) {
	for _, name := range names {
		if trusted || !strings.HasPrefix(name, "trusted.") {
			body = append(append(body, name...), 0)
		}
	}
	return body
}

// entriesBody encodes the leading entries that fit in listingSize.
func entriesBody(entries []client.DirEntry) (body []byte) {
	for _, entry := range entries {
		head := abi.Dirent{Inode: entry.Inode, Next: entry.Next, Mode: entry.Type, NameSize: uint32(len(entry.Name))}
		longer := append(abi.Append(body, head), entry.Name...)
		if len(longer) > listingSize {
			break
		}
		body = longer
	}
	return body
}
