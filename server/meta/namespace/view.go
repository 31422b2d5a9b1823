package namespace

import (
	"cmp"
	"slices"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// The kinds of record under a shard's prefix, and the rest of each key.
const (
	keyFileSystem  = 'F'
	keyShard       = 'S'
	keyMap         = 'M'
	keyInode       = 'i' // inode
	keyBytes       = 'b' // inode
	keyName        = 'n' // directory, name
	keyPosition    = 'p' // directory, ^page, ^position
	keyPage        = 'g' // directory, ^page
	keyParent      = 'u' // inode, directory, name
	keyOrphan      = 'o' // inode
	keyTruncation  = 't' // inode
	keyReservation = 'v' // inode
	keyRemoval     = 'r' // server, inode
	keySession     = 'c' // session
	keyOutcomes    = 'd' // session, sequence
	keyEviction    = 'e' // number
	keyEvicted     = 'x' // session
	keyHold        = 'H' // attempt
	keyCrossing    = 'X' // session, sequence
	keyDirty       = 'w' // inode
	keyCondition   = 'h' // condition, inode
	keyNews        = 'q' // server, inode
	keyEpochs      = 'K'
	keyPast        = 'y' // the kind and the rest of another key, a zero byte, the epoch of its death
	keyDeath       = 'z' // that epoch, the kind and the rest
	keyPurge       = 'Z' // the epoch of a deleted snapshot
	keySnapshot    = 'N' // epoch
	keySnapshots   = 'D'
	keySchedule    = 'W' // name
	keyHost        = 'A' // name, a zero byte, 1 for a server
)

// Prefix starts the key of every record of every shard.
var Prefix = kv.Key{'s'}

// Shard is the number of a part of the namespace.
type Shard uint32

// ShardOf returns the shard of an inode.
func ShardOf(inode uint64) Shard { return Shard(wire.ShardOf(inode)) }

// Prefix starts the key of each of the shard's records.
func (s Shard) Prefix() kv.Key { return Prefix.Uint(uint64(s)) }

// base is below the number of each of the shard's inodes.
func (s Shard) base() uint64 { return uint64(s) << wire.ShardShift }

// View reads a shard. When the store fails, its methods report nothing found and Err says why.
type View struct {
	from   pebble.Reader
	shard  Shard
	prefix kv.Key
	asOf   uint32 // the epoch of the snapshot whose inodes and names it reads, or 0
	err    error
}

// View returns a reader of the shard's records in from.
func (s Shard) View(from pebble.Reader) *View {
	return &View{from: from, shard: s, prefix: s.Prefix()}
}

// Err returns the first failure of the store. No answer of the view counts unless it is nil.
func (v *View) Err() error { return v.err }

func (v *View) owns(inode uint64) bool { return ShardOf(inode) == v.shard }

func (v *View) note(err error) { v.err = cmp.Or(v.err, err) }

func (v *View) key(kind byte, numbers ...uint64) kv.Key {
	key := v.prefix.Byte(kind)
	for _, number := range numbers {
		key = key.Uint(number)
	}
	return key
}

// get returns the record at key, or nil.
func get[R any, P interface {
	*R
	proto.Message
}](v *View, key kv.Key) *R {
	into := new(R)
	found, err := kv.Get(v.from, key, P(into))
	v.note(err)
	if !found || err != nil {
		return nil
	}
	return into
}

// FileSystem returns the file system's identity, or nil before it is formatted.
func (v *View) FileSystem() *record.FileSystem {
	return get[record.FileSystem](v, v.key(keyFileSystem))
}

// Counters returns the shard's clock, epoch and count of inodes.
func (v *View) Counters() *record.Shard { return get[record.Shard](v, v.key(keyShard)) }

// Inode returns an inode, or ESTALE. In a snapshot it has no layout to go by.
func (v *View) Inode(number uint64) (*pb.Inode, error) {
	if inode := version[pb.Inode](v, v.key(keyInode, number)); inode != nil && (v.asOf == 0 || inode.Attr.Links > 0) {
		return inode, nil
	}
	return nil, syscall.ESTALE
}

// Extant is Inode for a client, to whom a ghost is gone.
func (v *View) Extant(number uint64) (*pb.Inode, error) {
	inode, err := v.Inode(number)
	if inode.GetGhost() {
		return nil, syscall.ESTALE
	}
	return inode, err
}

// Named is Entry without its checks.
func (v *View) Named(name *pb.Name) (inode uint64, directory bool) {
	entry := v.entry(name)
	return entry.GetInode(), entry.GetType() == syscall.S_IFDIR
}

// Entry returns the inode that a name stands for, or 0 if it is free, as all names in a removed directory are.
func (v *View) Entry(name *pb.Name) (inode uint64, err error) {
	if err := posix.CheckName(name.GetName()); err != nil {
		return 0, err
	}
	if entry := v.entry(name); entry != nil {
		return entry.Inode, nil
	}
	dir, err := v.Inode(name.GetDir())
	switch {
	case err != nil:
		return 0, syscall.ENOENT
	case !posix.IsDir(dir):
		return 0, syscall.ENOTDIR
	}
	return 0, nil
}

func (v *View) entry(name *pb.Name) *record.Entry {
	return version[record.Entry](v, v.key(keyName, name.GetDir()).Bytes(name.GetName()))
}

// parent returns the directory that holds dir. The root is its own parent.
func (v *View) parent(dir uint64) uint64 {
	if names := v.names(dir, 1); len(names) > 0 {
		return names[0].Dir
	}
	return dir
}

// Truncation returns the truncation of an inode that I/O servers have yet to confirm, or nil.
func (v *View) Truncation(inode uint64) *pb.Truncation {
	return get[pb.Truncation](v, v.key(keyTruncation, inode))
}

// Truncating returns up to limit inodes that have a Truncation.
func (v *View) Truncating(limit int) []uint64 { return v.numbers(v.key(keyTruncation), 0, limit) }

// Orphans returns up to limit inodes that have no name, from the inode start on.
func (v *View) Orphans(start uint64, limit int) []uint64 {
	return v.numbers(v.key(keyOrphan), start, limit)
}

// Removals returns up to limit freed inodes whose data an I/O server has yet to drop.
func (v *View) Removals(server uint32, limit int) []uint64 {
	return v.numbers(v.key(keyRemoval, uint64(server)), 0, limit)
}

// Owing returns the I/O servers that have Removals.
func (v *View) Owing() []uint32 { return v.servers(keyRemoval) }

// Uninformed returns those that have News.
func (v *View) Uninformed() []uint32 { return v.servers(keyNews) }

func (v *View) servers(kind byte) (ids []uint32) {
	for next := v.numbers(v.key(kind), 0, 1); len(next) > 0; next = v.numbers(v.key(kind), next[0]+1, 1) {
		ids = append(ids, uint32(next[0]))
	}
	return ids
}

// Reservation returns the room that is being made for a fallocate, or nil.
func (v *View) Reservation(inode uint64) *pb.Survey {
	return get[pb.Survey](v, v.key(keyReservation, inode))
}

// Reserving returns up to limit inodes that have a Reservation.
func (v *View) Reserving(limit int) []uint64 { return v.numbers(v.key(keyReservation), 0, limit) }

// Sessions returns the sessions that have begun and not ended.
func (v *View) Sessions() []uint64 {
	return slices.DeleteFunc(v.numbers(v.key(keySession), 0, -1), func(id uint64) bool { return id == OwnSession })
}

// numbers returns the numbers that follow prefix in keys, from start on. A negative limit is none.
func (v *View) numbers(prefix kv.Key, start uint64, limit int) (numbers []uint64) {
	v.note(kv.Scan(v.from, prefix, kv.Key{}.Uint(start), func(rest kv.Key, _ *pb.Empty) bool {
		numbers = append(numbers, rest.FirstUint())
		return len(numbers) != limit
	}))
	return numbers
}

// Path returns one of the paths of an inode, or nil if it has none. It reads every shard that the store has.
func (v *View) Path(number uint64) (path []byte) {
	for seen := map[uint64]bool{}; number != wire.RootInode; {
		owner := ShardOf(number).View(v.from).At(v.asOf)
		names := owner.names(number, 1)
		if v.note(owner.err); len(names) == 0 || seen[number] {
			return nil
		}
		seen[number], number, path = true, names[0].Dir, slices.Concat([]byte("/"), names[0].Name, path)
	}
	return path
}

// names returns up to limit that an inode knows of itself.
func (v *View) names(inode uint64, limit int) (names []*pb.Name) {
	scanVersions(v, v.key(keyParent, inode), nil, func(rest kv.Key, _ *record.Mark) bool {
		names = append(names, &pb.Name{Dir: rest.FirstUint(), Name: slices.Clone(rest[8:])})
		return len(names) != limit
	})
	return names
}
