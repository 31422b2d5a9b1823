package client

import (
	"context"
	"slices"
)

// Access is what a caller with its own strands puts into a file's data requests, and where it sends them.
type Access struct {
	Session, Inode, Epoch          uint64
	Generation, TruncateGeneration uint32
	Grant                          [32]byte
	StripeSize                     uint32
	Datafiles                      [][]uint32 // for each, the servers that hold its copies
}

// Access returns the newest access to the file. It allows writing if the file was opened for that.
func (f *File) Access() Access {
	g, _ := f.shared.grant(f.options.Write)
	access := Access{
		Session: g.Session, Inode: g.Inode, Epoch: g.Epoch, Generation: g.Generation, TruncateGeneration: g.TruncateGeneration,
		Grant: g.Grant, StripeSize: uint32(g.stripes.Size),
	}
	for _, servers := range g.datafiles {
		access.Datafiles = append(access.Datafiles, slices.Clone(servers))
	}
	return access
}

// Refresh gets a new access, after a server has called the last one outdated.
func (f *File) Refresh(ctx context.Context) (Access, Attr, error) {
	err := f.check(true, nil)
	if err == nil {
		err = f.shared.open(ctx, f.options.Write)
	}
	if err != nil {
		return Access{}, Attr{}, err
	}
	return f.Access(), f.shared.attr(), nil
}
