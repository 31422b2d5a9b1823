package kdev

import (
	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon/kdev/abi"
)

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

func attrBody(attr client.Attr, err error) ([]byte, error) { return abi.Append(nil, attrOf(attr)), err }

// openedBody names each datafile's first copy, which orders the writes and so is never behind.
func openedBody(access client.Access, attr client.Attr) []byte {
	body := abi.Append(nil, abi.Opened{
		Attr: attrOf(attr),
		Access: abi.Access{
			Session: access.Session, Epoch: access.Epoch, Generation: access.Generation,
			TruncateGeneration: access.TruncateGeneration, Grant: access.Grant,
		},
		StripeSize: access.StripeSize,
		Width:      uint32(len(access.Datafiles)),
	})
	for _, copies := range access.Datafiles {
		body = abi.Append(body, copies[0])
	}
	return body
}

// entriesBody encodes the leading entries that fit in a reply.
func entriesBody(entries []client.DirEntry) (body []byte) {
	for _, entry := range entries {
		head := abi.Dirent{Inode: entry.Attr.Inode, Next: entry.Next, Mode: entry.Attr.Mode, NameSize: uint32(len(entry.Name))}
		longer := append(abi.Append(body, head), entry.Name...)
		if len(longer) > abi.MaxBody {
			break
		}
		body = longer
	}
	return body
}
