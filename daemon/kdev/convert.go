package kdev

import (
	"encoding/binary"
	"strings"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon/kdev/abi"
	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/lease"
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

func attrOf(a client.Attr, session uint64) abi.Attr {
	return abi.Attr{
		Inode: a.Inode, Version: a.Version, Session: session, Size: uint64(a.Size), Blocks: uint64(a.Blocks),
		Atime: abi.TimeOf(a.Atime), Mtime: abi.TimeOf(a.Mtime), Ctime: abi.TimeOf(a.Ctime),
		Mode: a.Mode, Links: a.Links, UID: a.UID, GID: a.GID, Device: a.Device,
		TruncateGeneration: a.TruncateGeneration,
	}
}

// leasedAttr describes a lease in use.
func leasedAttr(use *client.Use) abi.Attr {
	attr := attrOf(use.Attr, use.Session())
	if attr.Lease = use.Mode; use.Mode == lease.Sole { // the deferring is the daemon's
		attr.Lease = lease.Read
	}
	if use.Settled {
		attr.Flags |= abi.AttrSettled
	}
	if use.Through {
		attr.Flags |= abi.AttrThrough
	}
	if use.Bare {
		attr.Flags |= abi.AttrBare
	}
	return attr
}

// appendAccess appends an access and its routes.
func appendAccess(body []byte, a client.Access) []byte {
	access := abi.Access{
		Session: a.Session, Epoch: a.Epoch, Generation: a.Generation, TruncateGeneration: a.TruncateGeneration, Grant: a.Grant,
		Width: uint32(len(a.Firsts)), StripeSize: a.StripeSize,
	}
	if a.Expires {
		access.PlanMs = uint32(client.PlanLifetime.Milliseconds())
	}
	body = abi.Append(body, access)
	for i, first := range a.Firsts {
		route := abi.Route{Writer: first}
		runs := a.Reads[i][:min(len(a.Reads[i]), abi.MaxCopies)] // there may be one more while a copy moves
		for j, run := range runs {
			route.Readers[j], route.Ends[j] = run.Server, uint8(run.End)
		}
		route.Ends[len(runs)-1] = layout.PlanUnits
		body = abi.Append(body, route)
	}
	return body
}

func leasedBody(use *client.Use, access client.Access) []byte {
	leased := abi.Leased{Attr: leasedAttr(use)}
	if access.Queued {
		leased.Queued = 1
	}
	body := abi.Append(nil, leased)
	return appendAccess(body[:len(body)-binary.Size(abi.Access{})], access)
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
