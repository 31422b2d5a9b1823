// Package lease has the rules by which clients share an inode. They are pure, and the same for clients and servers.
//
// The holders of one inode all hold Read, or all hold Shared, or one holds Alone or Sole.
package lease

// Mode is what a lease allows. Every mode but None keeps the inode's owner, permissions and extended attributes as they are.
type Mode uint32

// The modes.
const (
	None   Mode = iota
	Shared      // read and write through to the I/O servers, beside others who do
	Read        // cache bytes, names, size and times
	Alone       // buffer writes too, and own the size and times
	Sole        // cache as under Read, and defer changes of names and attributes, which Alone allows too
)

// Need is what a call wants of a lease.
type Need uint32

// The needs.
const (
	NeedAttr  Need = iota // size and times, which come without a lease while the file is Shared
	NeedAny               // permissions, or reading without a cache
	NeedRead              // reading into a cache
	NeedWrite             // writing
	NeedAlone             // appending, or storing into a mapping
	NeedOwn               // deferring a change of names or attributes
)

// Writes reports whether the need is for writing bytes.
func (n Need) Writes() bool { return n == NeedWrite || n == NeedAlone }

// Caches reports whether bytes, names, size and times may be cached.
func (m Mode) Caches() bool { return m == Read || m.Owns() }

// Owns reports whether no other client holds a lease, so that changes may be deferred.
func (m Mode) Owns() bool { return m == Alone || m == Sole }

// Writes reports whether the file may be written.
func (m Mode) Writes() bool { return m == Shared || m == Alone }

// Meets reports whether a call with that need can go ahead under m.
func (m Mode) Meets(need Need) bool {
	switch need {
	case NeedAttr, NeedRead:
		return m.Caches()
	case NeedWrite:
		return m.Writes()
	case NeedAlone:
		return m == Alone
	case NeedOwn:
		return m.Owns()
	default:
		return m != None
	}
}

// Within returns what is left of m for a holder that may keep no more than limit.
func (m Mode) Within(limit Mode) Mode {
	switch {
	case limit == Alone || limit == m:
		return m
	case m == Alone, m == Sole && limit == Read:
		return limit
	default:
		return None
	}
}

// Beside returns the lease that a need can be given while other clients hold that mode, and how much of it they
// may keep. Unless that is all of it, they must be recalled first, and the question asked again.
func Beside(others Mode, need Need) (granted, kept Mode) {
	switch {
	case need == NeedOwn:
		return Sole, None
	case need == NeedAlone, need == NeedWrite && !others.Writes():
		return Alone, None
	case need == NeedWrite, need == NeedAny && others == Shared:
		return Shared, Shared
	case need == NeedAttr && others == Shared:
		return None, Shared
	default:
		return Read, others.Within(Read)
	}
}

// OfNew returns the lease that a client has on what it makes in a directory that it owns.
func OfNew(regular bool) Mode {
	if regular {
		return Alone
	}
	return Sole
}
