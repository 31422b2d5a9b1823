package meta

import (
	"cmp"
	"context"
	"syscall"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

const (
	maxProblems = 1000 // that are described
	// repairRounds lets an inode lose a bad name, get a new one, and have its counts put right, each on the word of a new audit.
	repairRounds = 5
)

// examination is one pass of fsck over one instant of the metadata.
type examination struct {
	*Server
	whole  namespace.Whole
	totals *pb.FsckReply
	mends  []*record.Mend
	repair bool
}

func (s *Server) fsck(ctx context.Context, r *pb.FsckRequest) (*pb.FsckReply, error) {
	var first *pb.FsckReply
	for round := 0; ; round++ {
		e := &examination{Server: s, totals: &pb.FsckReply{Found: &pb.Problems{}}, repair: r.Repair}
		if err := e.run(ctx); err != nil {
			return nil, err
		}
		first = cmp.Or(first, e.totals)
		if first.Left = e.totals.Found; len(e.mends) == 0 || round == repairRounds {
			return first, nil
		}
		if err := e.mendAll(ctx); err != nil {
			return nil, err
		}
	}
}

// atOneInstant has work read all shards.
func (s *Server) atOneInstant(ctx context.Context, work func(namespace.Whole) error) error {
	snapshot, shards, err := s.instant(ctx)
	if err != nil {
		return err
	}
	whole := namespace.NewWhole(snapshot, shards)
	err = work(whole)
	return cmp.Or(whole.Err(), snapshot.Close(), err)
}

func (e *examination) run(ctx context.Context) error {
	return e.atOneInstant(ctx, func(whole namespace.Whole) error {
		e.whole = whole
		if err := whole.Audit(ctx, e.totals, e.note); err != nil {
			return err
		}
		return e.checkData(ctx)
	})
}

func (e *examination) note(finding namespace.Finding) {
	found := e.totals.Found
	if found.Count++; len(found.First) < maxProblems {
		path := e.whole.Of(finding.Inode).AnyPath(finding.Inode)
		if finding.Inode == wire.RootInode {
			path = []byte("/")
		}
		found.First = append(found.First, &pb.Problem{Inode: finding.Inode, Path: path[max(len(path)-wire.MaxName*2, 0):], Text: finding.Text})
	}
	if e.repair && finding.Mend != nil {
		e.mends = append(e.mends, finding.Mend)
	}
}

func (e *examination) mendAll(ctx context.Context) (err error) {
	var shelter uint64
	for _, mend := range e.mends {
		if mend.Uid, mend.Gid = e.fileSystem.RootUid, e.fileSystem.RootGid; mend.GetShelter() != nil {
			if shelter == 0 {
				if shelter, err = e.findShelter(ctx); err != nil {
					return err
				}
			}
			mend.Inode = shelter
		}
		if _, err = ask(ctx, e.Server, wire.ShardOf(mend.Inode), mendMethod, e.mend, mend); ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil { // the next round finds the problem again
			e.log.Warn("cannot make a repair", "inode", mend.Inode, "error", err)
		}
	}
	return nil
}

// findShelter refuses one that others may enter, since what is put there may come from a private directory.
func (e *examination) findShelter(ctx context.Context) (uint64, error) {
	owner := e.fileSystem
	dir, err := e.mend(ctx, &record.Mend{Inode: wire.RootInode, Uid: owner.RootUid, Gid: owner.RootGid, Kind: &record.Mend_MakeShelter{}})
	if err != nil {
		return 0, err
	}
	found, err := ask(ctx, e.Server, wire.ShardOf(dir.Value), subjectsMethod, e.subjects, &record.Subjects{Inodes: []uint64{dir.Value}})
	for _, inode := range found.GetTouched() {
		if attr := inode.Attr; attr.Mode&0o077 != 0 || (attr.Uid != 0 && attr.Uid != owner.RootUid) {
			return 0, wire.Errorf(syscall.EPERM, "other users can enter /%s: rename it, or make it user %d's with mode 700", namespace.Shelter, owner.RootUid)
		}
	}
	return dir.Value, err
}

// mend shuts the gate of a name that it changes, and that of its inode.
func (s *Server) mend(ctx context.Context, mend *record.Mend) (*record.Number, error) {
	var names []*pb.Name
	if name := namespace.NameOf(mend); name != nil {
		names = append(names, name)
	}
	var inside passes
	defer inside.leave()
	err := await.Closed(ctx, s.sessions.Reclaimed())
	if err == nil {
		_, err = s.enterNames(ctx, names, &inside)
	}
	if err == nil {
		err = s.enterInodes(ctx, []*record.Claim{{Inode: mend.Inode, Alone: true}}, 0, &inside)
	}
	if err != nil {
		return nil, err
	}
	result, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_Mend{Mend: mend}})
	return &record.Number{Value: result.Made}, err
}
