package namespace

import (
	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// A machine may have a server's key and a client's, under one name.
func (v *View) hostKey(host *pb.Host) kv.Key {
	return v.key(keyHost).Bytes([]byte(host.GetName())).Byte(0).Byte(map[bool]byte{true: 1}[host.GetServer()])
}

// Host returns what is on record of a host of that name and role, or nil.
func (v *View) Host(like *pb.Host) *pb.Host { return get[pb.Host](v, v.hostKey(like)) }

// Hosts returns those whose names follow after, in order: about limit of them, and both of any name.
func (v *View) Hosts(after string, limit int) (hosts []*pb.Host) {
	v.note(kv.Scan(v.from, v.key(keyHost), kv.Key(after).Byte(1), func(_ kv.Key, host *pb.Host) bool {
		if len(hosts) >= limit && hosts[len(hosts)-1].Name != host.Name {
			return false
		}
		hosts = append(hosts, host)
		return true
	}))
	return hosts
}

// Revocations is cheap while the map stays as it is.
func (v *View) Revocations() *pb.Revocations { return v.sharedMap().Policy.GetRevocations() }
