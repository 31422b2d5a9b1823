package meta

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

const (
	// pathLife is for how long a directory stays within reach after it has been moved out, or shut.
	pathLife = time.Second
	maxPaths = 1 << 16
)

// errOutside does not tell an inode that is out of reach from one that is gone.
var errOutside error = syscall.ESTALE

// paths has the directories that clients were lately found to pass, and when. It spares a request the walk to the root.
type paths struct {
	mu     sync.Mutex
	passed map[passage]time.Time
}

type passage struct {
	root, dir uint64
	squashed  bool
}

func (p *paths) find(way passage) (at time.Time, found bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.passed[way], time.Since(p.passed[way]) < pathLife
}

func (p *paths) note(way passage, at time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.passed == nil || len(p.passed) >= maxPaths {
		p.passed = map[passage]time.Time{}
	}
	p.passed[way] = at
}

func (s *Server) lineage(_ context.Context, inode *record.Number) (*record.Lineage, error) {
	return read(s, func(view *namespace.View) (*record.Lineage, error) { return view.Lineage(inode.Value), nil })
}

// trace never returns nil.
func (v *screening) trace(inode uint64) *record.Lineage {
	if v.traced[inode] == nil {
		var found *record.Lineage
		exists, err := v.exists(v.ctx, wire.ShardOf(inode))
		if exists {
			found, err = ask(v.ctx, v.Server, wire.ShardOf(inode), lineageMethod, v.lineage, &record.Number{Value: inode})
		}
		v.traced[inode], v.err = cmp.Or(found, &record.Lineage{}), cmp.Or(v.err, err)
	}
	return v.traced[inode]
}

// named returns what stands at a name in a directory that exists, or nil.
func (v *screening) named(name *pb.Name) *pb.Inode {
	found, err := ask(v.ctx, v.Server, wire.ShardOf(name.Dir), subjectsMethod, v.subjects, &record.Subjects{Names: []*pb.Name{name}})
	if v.err = cmp.Or(v.err, err); len(found.GetNames()) == 0 {
		return nil
	}
	return v.trace(found.Names[0].Inode).Inode
}

// reach says why the client could not have come to an inode by its names. A file that it holds open stays within reach, as do
// those that it has made and not sent.
func (v *screening) reach(inode uint64) error {
	if !v.partial() {
		return nil
	}
	if _, passed := v.paths.find(v.way(inode)); passed {
		return nil
	}
	switch found := v.trace(inode).Inode; {
	case found == nil && v.owns(inode) && v.view().Granted(v.session, inode):
		return nil
	case found != nil && !posix.IsDir(found) && v.sessions.Stands(v.session, inode):
		return nil
	}
	_, err := v.climb(inode, map[uint64]bool{})
	if err != nil && v.late && v.sessions.Disown(v.session, inode, time.Now()) { // it could not know that the way was gone
		return nil
	}
	return err
}

func (v *screening) way(dir uint64) passage { return passage{v.limits.Root, dir, v.limits.SquashRoot} }

// climb looks for a way from an inode up to the client's root. It returns as of when all of that is known.
func (v *screening) climb(inode uint64, seen map[uint64]bool) (asOf time.Time, err error) {
	asOf, err = time.Now(), errOutside
	if inode == cmp.Or(v.limits.Root, wire.RootInode) {
		return asOf, nil
	}
	for _, dir := range v.trace(inode).Parents {
		at, passed := v.paths.find(v.way(dir))
		if passed {
			return at, nil
		}
		if seen[dir] {
			continue
		}
		seen[dir] = true
		at, blocked := v.climb(dir, seen)
		if blocked == nil && v.limits.SquashRoot && !posix.SquashedMay(v.trace(dir).Inode, posix.Search) {
			blocked = syscall.EACCES
		}
		if blocked == nil && v.err == nil {
			v.paths.note(v.way(dir), at)
			return at, nil
		}
		if errors.Is(blocked, syscall.EACCES) {
			err = blocked
		}
	}
	return asOf, err
}
