package kdev

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon"
	"github.com/plaitfs/plait/daemon/kdev/abi"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/lock"
)

// ErrAborted says that a mount has failed its calls, after umount -f, and can only be unmounted.
var ErrAborted = errors.New("the mount was aborted")

// Orphan is a mount that has lost its daemon, and that this process is about to serve.
type Orphan struct {
	device      abi.Device
	adoption    abi.Adoption
	inheritance client.Inheritance
	encrypted   bool
	handles     []uint64 // of the inheritance's files
}

// Adopt claims a mount. If the process ends before Resume, the mount is left to the next.
func Adopt(mounted daemon.Mounted) (*Orphan, error) {
	var major, minor uint32
	if _, err := fmt.Sscanf(mounted.Device, "%d:%d", &major, &minor); err != nil {
		return nil, err
	}
	device, adoption, err := abi.Adopt(major, minor)
	switch {
	case errors.Is(err, syscall.ENOTCONN):
		return nil, ErrAborted
	case errors.Is(err, syscall.EBUSY):
		return nil, fmt.Errorf("another daemon has %s: %w", mounted.Dir, err)
	case err != nil:
		return nil, fmt.Errorf("cannot take %s over: %w", mounted.Dir, err)
	}
	claims, err := device.Claims()
	if err != nil {
		return nil, errors.Join(fmt.Errorf("cannot learn what %s holds: %w", mounted.Dir, err), device.Close())
	}
	o := &Orphan{device: device, adoption: adoption, encrypted: mounted.Encrypted, inheritance: client.Inheritance{
		Session: adoption.Term.Session, Self: adoption.Term.Self, Incarnation: uint16(adoption.Incarnation),
		Leases: map[uint64]lease.Mode{}, Locks: map[uint64]lock.Set{},
	}}
	for _, claim := range claims {
		o.note(claim)
	}
	return o, nil
}

func (o *Orphan) note(claim abi.Claim) {
	switch all, inode := &o.inheritance, claim.Lock.Inode; claim.Type {
	case abi.ClaimLease:
		all.Leases[inode] = lease.Mode(claim.Mode)
	case abi.ClaimHandle:
		all.Files = append(all.Files, client.InheritedFile{Inode: inode, Write: claim.Mode&abi.OpenWrite != 0})
		o.handles = append(o.handles, claim.ID)
	case abi.ClaimLock:
		if l := lockOf(claim.Lock); l.Kind == lock.Unlocked {
			all.Locks[inode] = all.Locks[inode].With(l)
		} else {
			all.Locks[inode] = append(all.Locks[inode], l)
		}
	case abi.ClaimCall:
		all.Calls = append(all.Calls, claim.ID)
	}
}

// Configure has a client carry on the mount's session, with the mount's own strands, policy and encryption.
func (o *Orphan) Configure(config *client.Config) {
	config.Strands, config.Policy = int(o.adoption.Strands), client.Policy(o.adoption.Policy)
	config.Encrypt = o.encrypted
	config.Inherit, config.Root = &o.inheritance, "" // the module knows its root, whatever that is called by now
}

// Resume serves the mount from a client that was made with that configuration.
func (o *Orphan) Resume(ctx context.Context, c *client.Client, m daemon.Mount) (daemon.FrontEnd, error) {
	s := newServer(c, o.device, m.Log)
	s.incarnation = uint64(o.adoption.Incarnation)
	for i, id := range o.handles {
		s.handles.byID[id] = o.inheritance.Files[i].File
	}
	c.Inodes().Serve(s)
	return start(ctx, s, m.Dir), nil
}
