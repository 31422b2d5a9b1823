package main

import (
	"cmp"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/journal"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// deferredChange is a line of plait journal.
type deferredChange struct {
	Time   time.Time `json:"time"`
	Change string    `json:"change"`
	Inode  uint64    `json:"inode,omitempty"`
	Detail string    `json:"detail,omitempty"`
	Bytes  []byte    `json:"bytes,omitempty"` // of a write
}

func journalCommand() *cobra.Command {
	return reporting(&cobra.Command{
		Use:   "journal FILE",
		Short: "List the changes in a journal that was set aside when its client was evicted",
		Args:  arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			file, err := os.Open(args[0])
			if err != nil {
				return fmt.Errorf("%w: name the file that `plait stats` or the daemon's log does", err)
			}
			defer func() { _ = file.Close() }()
			records, _, err := journal.Read(file)
			if err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			changes := make([]deferredChange, len(records))
			for i, record := range records {
				changes[i] = describeDeferred(record.Change)
				changes[i].Time = time.Unix(0, record.Time)
			}
			return report(cmd, changes, func(p *page) {
				p.row("TIME", "CHANGE", "INODE", "")
				for _, c := range changes {
					p.row(c.Time.Format(time.DateTime+".000"), c.Change, cmp.Or(fmt.Sprintf("%.0d", c.Inode), "-"), c.Detail)
				}
			})
		},
	})
}

func describeDeferred(change *pb.Change) deferredChange {
	name := func(n *pb.Name) string { return fmt.Sprintf("%q in directory %d", n.GetName(), n.GetDir()) }
	switch kind := change.GetKind().(type) {
	case *pb.Change_Make:
		return deferredChange{Change: "make", Inode: kind.Make.GetInode(), Detail: name(kind.Make.GetName())}
	case *pb.Change_Link:
		return deferredChange{Change: "link", Inode: kind.Link.GetInode(), Detail: name(kind.Link.GetName())}
	case *pb.Change_Remove:
		return deferredChange{Change: "remove", Detail: name(kind.Remove.GetName())}
	case *pb.Change_Rename:
		return deferredChange{Change: "rename", Detail: name(kind.Rename.GetFrom()) + " to " + name(kind.Rename.GetTo())}
	case *pb.Change_SetAttr:
		return deferredChange{Change: "attributes", Inode: kind.SetAttr.GetInode()}
	case *pb.Change_SetXattr:
		return deferredChange{Change: "extended attribute", Inode: kind.SetXattr.GetInode(), Detail: fmt.Sprintf("%q", kind.SetXattr.GetName())}
	case *pb.Change_Write:
		data := kind.Write.GetData()
		return deferredChange{Change: "write", Inode: kind.Write.GetInode(), Detail: fmt.Sprintf("%d bytes at %d", len(data), kind.Write.GetOffset()), Bytes: data}
	case *pb.Change_Commit:
		return deferredChange{Change: "size", Inode: kind.Commit.GetInode(), Detail: fmt.Sprint("at least ", kind.Commit.GetEnd())}
	default:
		return deferredChange{Change: "move to the I/O servers", Inode: change.GetUnfold().GetInode()}
	}
}
