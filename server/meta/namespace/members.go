package namespace

import (
	"bytes"
	"cmp"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// The settings of a cluster that has none of its own.
const (
	defaultCopies        = 2 // where there are servers for them
	defaultDownAfter     = 2 * time.Second
	defaultReplaceAfter  = 10 * time.Minute
	defaultLazyLimit     = time.Minute
	defaultCopyRate      = 200 << 20
	defaultScrubInterval = 7 * 24 * time.Hour
)

// Map is the cluster's I/O servers, and what its operator has decided.
type Map struct{ *record.Map }

// Map never returns nil.
func (v *View) Map() Map { return Map{cmp.Or(get[record.Map](v, v.key(keyMap)), &record.Map{})} }

// lastDecoded spares each create the decoding of a map that has not changed, which grows with the cluster.
var lastDecoded atomic.Pointer[decodedMap]

type decodedMap struct {
	Map
	encoded []byte
}

// sharedMap is Map for a caller who does not change it.
func (v *View) sharedMap() Map {
	encoded, closer, err := v.from.Get(v.key(keyMap))
	if err != nil {
		return v.Map()
	}
	last := lastDecoded.Load()
	if last == nil || !bytes.Equal(last.encoded, encoded) {
		last = &decodedMap{Map{&record.Map{}}, slices.Clone(encoded)}
		if err = proto.Unmarshal(encoded, last.Map.Map); err == nil {
			lastDecoded.Store(last)
		}
	}
	v.note(errors.Join(err, closer.Close()))
	return last.Map
}

// Member returns a server, or nil.
func (m Map) Member(id uint32) *record.Member {
	if i := slices.IndexFunc(m.Members, func(member *record.Member) bool { return member.Id == id }); i >= 0 {
		return m.Members[i]
	}
	return nil
}

// Settings returns them with the defaults filled in.
func (m Map) Settings() *pb.Settings {
	active := 0
	for _, member := range m.Members {
		if member.Duty == pb.Duty_ACTIVE {
			active++
		}
	}
	settings := &pb.Settings{
		Copies: uint32(max(min(defaultCopies, active), 1)), Mode: pb.Striping_SYNC, DownAfter: int64(defaultDownAfter),
		ReplaceAfter: int64(defaultReplaceAfter), LazyLimit: int64(defaultLazyLimit), CopyRate: defaultCopyRate,
		ScrubInterval: int64(defaultScrubInterval), SmallLimit: new(int64(wire.MaxSmall)),
	}
	proto.Merge(settings, m.Policy.GetSettings())
	return settings
}

// Servers describes those that are not removed, as of that time on the cluster's clock.
func (m Map) Servers(now int64) (servers []layout.Server) {
	patience, servers := m.Settings().ReplaceAfter, make([]layout.Server, 0, len(m.Members))
	for _, member := range m.Members {
		if down := member.AwaySince != 0; member.Duty < pb.Duty_REMOVED {
			servers = append(servers, layout.Server{
				ID: member.Id, Rack: member.Rack, Load: member.Load, Full: member.Full, Down: down,
				Retiring: member.Duty != pb.Duty_ACTIVE || (down && now-member.AwaySince > patience),
			})
		}
	}
	return servers
}

// fill returns a striping with the cluster's defaults.
func (m Map) fill(striping *pb.Striping) *pb.Striping {
	settings := m.Settings()
	filled := &pb.Striping{Copies: settings.Copies, Mode: settings.Mode}
	proto.Merge(filled, striping)
	return filled
}

// join adds an I/O server to the map, or replaces its entry. One that joined after a backup was made keeps its id.
func (t *txn) join(joining *record.Member) uint32 {
	m := t.Map()
	index := slices.IndexFunc(m.Members, func(m *record.Member) bool { return slices.Equal(m.Uuid, joining.Uuid) })
	if (index < 0 && joining.Duty != pb.Duty_ACTIVE) || (index >= 0 && m.Members[index].Duty != joining.Duty) {
		m.Duties++
	}
	if index >= 0 {
		joining.Id, m.Members[index] = m.Members[index].Id, joining
	} else {
		if joining.Id == 0 || m.Member(joining.Id) != nil {
			joining.Id = max(m.FirstNewId, 1)
			for _, member := range m.Members {
				joining.Id = max(joining.Id, member.Id+1)
			}
		}
		m.Members = append(m.Members, joining)
		slices.SortFunc(m.Members, func(a, b *record.Member) int { return cmp.Compare(a.Id, b.Id) })
	}
	t.excuse(joining)
	t.saveMap(m)
	return joining.Id
}

// excuse drops the orders for a server that is gone for good.
func (t *txn) excuse(member *record.Member) {
	for _, kind := range []byte{keyRemoval, keyNews} {
		if owed := t.key(kind, uint64(member.Id)); member.Duty == pb.Duty_FORGOTTEN {
			t.note(t.batch.DeleteRange(owed, owed.End(), nil))
		}
	}
}

func (t *txn) saveMap(m Map) {
	m.Version++
	t.put(t.key(keyMap), m.Map)
}

// copyMap is how another shard than 0 gets its map.
func (t *txn) copyMap(next *record.Map) {
	last := t.Map()
	if next.GetVersion() <= last.Version {
		return
	}
	for _, member := range next.Members {
		if member.Duty == pb.Duty_FORGOTTEN && last.Member(member.Id).GetDuty() != member.Duty {
			t.excuse(member)
		}
	}
	t.counters.NextInode = max(t.counters.NextInode, t.shard.base()+next.FirstInode)
	t.put(t.key(keyMap), next)
}

func (t *txn) setPolicy(policy *record.Policy) {
	m := t.Map()
	m.Policy = policy
	t.saveMap(m)
}
