package posix

import (
	"encoding/binary"
	"math"
	"slices"
	"syscall"
)

// Linux's format for a POSIX ACL in an extended attribute: a version, then entries in the order of their tags.
const (
	aclVersion    = 2
	aclHeaderSize = 4
	aclEntrySize  = 8
	aclNoID       = math.MaxUint32

	tagOwner       = 0x01
	tagUser        = 0x02
	tagOwningGroup = 0x04
	tagGroup       = 0x08
	tagMask        = 0x10
	tagOther       = 0x20
)

type aclEntry struct {
	tag, rights uint16
	id          uint32
}

// acl, if it is valid, starts with the owner and ends with others, and the entry before that is the mask,
// or else the owning group. Those three are what the mode shows.
type acl []aclEntry

// parseACL accepts what Linux does, which checks only later that the entries are valid together.
// It returns nil for an ACL without entries.
func parseACL(value []byte) (entries acl, err error) {
	switch {
	case len(value) == 0:
		return nil, nil
	case len(value) < aclHeaderSize:
		return nil, syscall.EINVAL
	case binary.LittleEndian.Uint32(value) != aclVersion:
		return nil, syscall.EOPNOTSUPP
	case (len(value)-aclHeaderSize)%aclEntrySize != 0:
		return nil, syscall.EINVAL
	}
	for raw := range slices.Chunk(value[aclHeaderSize:], aclEntrySize) {
		entry := aclEntry{tag: binary.LittleEndian.Uint16(raw), rights: binary.LittleEndian.Uint16(raw[2:]), id: aclNoID}
		switch entry.tag {
		case tagUser, tagGroup:
			if entry.id = binary.LittleEndian.Uint32(raw[4:]); entry.id == aclNoID {
				return nil, syscall.EINVAL
			}
		case tagOwner, tagOwningGroup, tagMask, tagOther:
		default:
			return nil, syscall.EINVAL
		}
		entries = append(entries, entry)
	}
	return entries, nil
}

func (a acl) valid() bool {
	var seen, last uint16
	needed := uint16(tagOwner | tagOwningGroup | tagOther)
	for _, entry := range a {
		named := entry.tag == tagUser || entry.tag == tagGroup
		if entry.tag < last || (entry.tag == last && !named) || entry.rights > 7 {
			return false
		}
		if seen, last = seen|entry.tag, entry.tag; named {
			needed |= tagMask
		}
	}
	return seen&needed == needed
}

func (a acl) encode() []byte {
	value := binary.LittleEndian.AppendUint32(nil, aclVersion)
	for _, entry := range a {
		value = binary.LittleEndian.AppendUint16(value, entry.tag)
		value = binary.LittleEndian.AppendUint16(value, entry.rights)
		value = binary.LittleEndian.AppendUint32(value, entry.id)
	}
	return value
}

// extended reports whether the ACL says more than a mode can.
func (a acl) extended() bool { return len(a) > 3 }

func (a acl) mode() uint32 {
	return uint32(a[0].rights<<6 | a[len(a)-2].rights<<3 | a[len(a)-1].rights)
}

func (a acl) setMode(mode uint32) {
	a[0].rights, a[len(a)-2].rights, a[len(a)-1].rights = uint16(mode>>6&7), uint16(mode>>3&7), uint16(mode&7)
}
