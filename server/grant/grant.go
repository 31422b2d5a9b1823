package grant

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"time"

	"github.com/plaitfs/plait/internal/wire"
)

// Lifetime is how long I/O servers honour a grant.
const Lifetime = 24 * time.Hour

// A grant is its rights, its time of issue, its realm, and the leading bytes of an HMAC.
const (
	clockOffset = 1
	realmOffset = clockOffset + 8
	macOffset   = realmOffset + 4

	rightWrite = 1
	markDirty  = 2
)

// Terms is what a grant allows, beyond reading.
type Terms struct {
	Write  bool
	Dirty  bool  // the file was, so a server may have lost bytes of it
	Issued int64 // on the cluster's clock, in Unix nanoseconds
	// Realm is that of the client's key. One with limits can use no grant of another.
	Realm uint32
}

// Sign fills access.Grant, over the other fields of access.
func Sign(key []byte, access *wire.Access, terms Terms) {
	access.Grant[0] = 0
	if terms.Write {
		access.Grant[0] = rightWrite
	}
	if terms.Dirty {
		access.Grant[0] |= markDirty
	}
	binary.LittleEndian.PutUint64(access.Grant[clockOffset:], uint64(terms.Issued))
	binary.LittleEndian.PutUint32(access.Grant[realmOffset:], terms.Realm)
	copy(access.Grant[macOffset:], mac(key, access))
}

// Verify returns the terms of access.Grant, if it was signed with key for exactly this access.
func Verify(key []byte, access *wire.Access) (terms Terms, ok bool) {
	if !hmac.Equal(access.Grant[macOffset:], mac(key, access)) {
		return Terms{}, false
	}
	return Terms{
		Write: access.Grant[0]&rightWrite != 0, Dirty: access.Grant[0]&markDirty != 0,
		Issued: int64(binary.LittleEndian.Uint64(access.Grant[clockOffset:])), Realm: binary.LittleEndian.Uint32(access.Grant[realmOffset:]),
	}, true
}

func mac(key []byte, access *wire.Access) []byte {
	text := append(make([]byte, 0, 2*sha256.Size), access.Grant[:macOffset]...)
	for _, field := range [...]uint64{access.Session, access.Inode, access.Epoch} {
		text = binary.LittleEndian.AppendUint64(text, field)
	}
	text = binary.LittleEndian.AppendUint32(text, access.Generation)
	text = binary.LittleEndian.AppendUint32(text, access.TruncateGeneration)
	hash := hmac.New(sha256.New, key)
	hash.Write(text)
	return hash.Sum(text[:0])[:wire.GrantSize-macOffset]
}
