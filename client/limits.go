package client

import (
	"syscall"

	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// The servers enforce a key's limits. The client foresees them, so that a call fails when it is made, and not when its change is sent.

// squash returns the user or the group that is to own what one makes.
func (c *Client) squash(id uint32) uint32 {
	if id == 0 && c.key.Limits().GetSquashRoot() {
		return posix.Nobody
	}
	return id
}

func (c *Client) mayOpen(inode *pb.Inode, write bool) error {
	switch limits := c.key.Limits(); {
	case write && limits.GetReadOnly():
		return wire.Errorf(syscall.EROFS, "this host's key is read-only")
	case limits.GetSquashRoot() && !posix.SquashedMay(inode, posix.Read|map[bool]uint32{true: posix.Write}[write]):
		return syscall.EACCES
	}
	return nil
}

// withinLimits needs s.mu, and the leases on all that a change touches. It reports whether its shard will take it in a journal.
func (s *session) withinLimits(change *pb.Change) bool {
	if !s.client.key.Limits().GetSquashRoot() {
		return true
	}
	cached := func(number uint64) *pb.Inode {
		if e := s.held.entries[number]; e != nil {
			return e.inode
		}
		return nil
	}
	rules := posix.Squash{Inode: cached, Named: func(name *pb.Name) *pb.Inode { return cached(s.held.entries[name.Dir].dir.names[string(name.Name)]) }}
	return (change.GetMake().GetMode()|change.GetSetAttr().GetMode())&syscall.S_ISGID == 0 && rules.Check(change) == nil
}
