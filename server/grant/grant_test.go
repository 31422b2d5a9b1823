package grant_test

import (
	"testing"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/server/grant"
)

var key = []byte("the cluster's grant key")

func signed(write bool) wire.Access {
	access := wire.Access{Session: 1, Inode: 2, Epoch: 3, Generation: 4, TruncateGeneration: 5}
	grant.Sign(key, &access, grant.Terms{Write: write, Dirty: !write, Issued: 1234})
	return access
}

func TestAGrantYieldsItsTerms(t *testing.T) {
	for _, write := range []bool{false, true} {
		access := signed(write)
		if terms, ok := grant.Verify(key, &access); !ok || terms != (grant.Terms{Write: write, Dirty: !write, Issued: 1234}) {
			t.Errorf("signed with write=%v, verified as %+v, %v", write, terms, ok)
		}
	}
}

func TestAGrantServesNoOtherAccess(t *testing.T) {
	for field, change := range map[string]func(*wire.Access){
		"session":             func(a *wire.Access) { a.Session++ },
		"inode":               func(a *wire.Access) { a.Inode++ },
		"epoch":               func(a *wire.Access) { a.Epoch++ },
		"generation":          func(a *wire.Access) { a.Generation++ },
		"truncate generation": func(a *wire.Access) { a.TruncateGeneration++ },
	} {
		access := signed(true)
		change(&access)
		if _, ok := grant.Verify(key, &access); ok {
			t.Errorf("a grant passed with another %s", field)
		}
	}
}

func TestEveryBitOfAGrantIsSigned(t *testing.T) {
	for bit := range 8 * wire.GrantSize {
		access := signed(false)
		access.Grant[bit/8] ^= 1 << (bit % 8)
		if _, ok := grant.Verify(key, &access); ok {
			t.Errorf("a grant passed with bit %d flipped", bit)
		}
	}
}

func TestAnotherClustersGrantIsRefused(t *testing.T) {
	access := signed(true)
	if _, ok := grant.Verify([]byte("another key"), &access); ok {
		t.Error("a grant passed under another key")
	}
}
