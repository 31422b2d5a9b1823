package client

import (
	"fmt"
	"runtime"
	"slices"
	"strings"
	"syscall"

	"github.com/plaitfs/plait/internal/wire"
)

// MaxStrands is the most strands that a client holds to one I/O server.
const MaxStrands = 64

// DefaultStrands returns one strand for each CPU, from 2 to 16.
func DefaultStrands() int { return min(max(runtime.NumCPU(), 2), 16) }

// Policy says which of a server's strands carries a request.
type Policy int

// The policies.
const (
	Auto Policy = iota // TtoS for writes and TtoM for reads
	TtoS               // thread to single: the opening thread picks one strand for the descriptor
	TtoM               // thread to multiple: requests take the strands in turn
)

var policyNames = []string{Auto: "auto", TtoS: "ttos", TtoM: "ttom"}

func (p Policy) String() string {
	if p < 0 || int(p) >= len(policyNames) {
		return fmt.Sprintf("Policy(%d)", int(p))
	}
	return policyNames[p]
}

// ParsePolicy is the reverse of [Policy.String], and ignores case.
func ParsePolicy(name string) (Policy, error) {
	if index := slices.Index(policyNames, strings.ToLower(name)); index >= 0 {
		return Policy(index), nil
	}
	return Auto, wire.Errorf(syscall.EINVAL, "unknown policy %q: use auto, ttos or ttom", name)
}

// TakesTurns reports whether reads, or else writes, go round the strands.
func (p Policy) TakesTurns(reads bool) bool { return p == TtoM || (p == Auto && reads) }
