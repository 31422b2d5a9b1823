package namespace

import (
	"syscall"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

var errFull = wire.Errorf(syscall.ENOSPC, "the disk of a metadata server is full: see `plait meta list`")

// grows reports whether a change is one of those that a full disk refuses. The refusal goes through the log,
// so that a batch that is sent again has one outcome.
func grows(change *pb.Change) bool {
	return change.GetMake() != nil || change.GetLink() != nil || (change.GetSetXattr() != nil && !change.GetSetXattr().Remove)
}
