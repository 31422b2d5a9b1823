package node

import (
	"context"
	"errors"
	"net/netip"
	"sync"

	"github.com/plaitfs/plait/server/meta"
)

// member describes the metadata server of a node that listens at address.
func (c Config) member(address string) meta.Config {
	return meta.Config{
		Dir: c.Dir, Key: c.Key, Log: c.Log, ClientTimeout: c.ClientTimeout, Copies: c.Copies,
		Name: c.Name, Address: c.memberAddress(address), Listening: address, Seeds: c.MetaAddresses, Join: c.Join, Mark: c.Mark,
		RootUID: c.RootUID, RootGID: c.RootGID,
	}
}

// memberAddress returns "" unless other members could dial where the node listens.
func (c Config) memberAddress(listening string) string {
	if c.Advertise != "" {
		return c.Advertise
	}
	own, err := netip.ParseAddrPort(listening)
	if err != nil || own.Addr().IsUnspecified() {
		return ""
	}
	for _, address := range c.MetaAddresses {
		if other, _ := netip.ParseAddrPort(address); own.Addr().IsLoopback() && !other.Addr().IsLoopback() {
			return ""
		}
	}
	return listening
}

// runMember leaves a node's I/O server running when its metadata server is removed.
func runMember(ctx context.Context, config Config, member *meta.Member, started func()) error {
	started = sync.OnceFunc(started)
	err := member.Run(ctx, started)
	if config.IO && errors.Is(err, meta.ErrRemoved) {
		config.Log.Warn("this node is only an I/O server now: start it with --role io", "reason", meta.ErrRemoved)
		started()
		return nil
	}
	return err
}
