package posix

import (
	"errors"
	"slices"
	"syscall"
	"testing"
)

var sharedACL = acl{{tagOwner, 7, aclNoID}, {tagUser, 6, 42}, {tagOwningGroup, 5, aclNoID}, {tagMask, 7, aclNoID}, {tagOther, 4, aclNoID}}

func FuzzAValidACLIsStableAndShowsAMode(f *testing.F) {
	f.Add(sharedACL.encode(), uint32(0o640))
	f.Add(acl{sharedACL[0], sharedACL[2], sharedACL[4]}.encode(), uint32(0))
	f.Add([]byte{1, 0, 0, 0}, uint32(0))
	f.Fuzz(func(t *testing.T, value []byte, mode uint32) {
		entries, err := parseACL(value)
		if err != nil && !errors.Is(err, syscall.EINVAL) && !errors.Is(err, syscall.EOPNOTSUPP) {
			t.Fatal(err)
		}
		if !entries.valid() {
			return
		}
		entries.setMode(mode)
		again, err := parseACL(entries.encode())
		if err != nil || !slices.Equal(again, entries) || !again.valid() || again.mode() != mode&0o777 || len(entries.encode()) != len(value) {
			t.Fatalf("%v became %v, %v", entries, again, err)
		}
	})
}
