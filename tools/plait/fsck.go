package main

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

type fsckReport struct {
	Inodes    uint64   `json:"inodes"`
	Names     uint64   `json:"names"`
	Datafiles uint64   `json:"datafiles"` // counting each copy
	Pending   uint64   `json:"pending"`   // operations that the servers were still carrying out
	Found     problems `json:"found"`
	Left      problems `json:"left"` // the same, without --repair

	repaired bool
}

type problems struct {
	Count uint64    `json:"count"`
	First []problem `json:"first"`
}

type problem struct {
	Inode uint64 `json:"inode,omitempty"`
	Path  string `json:"path,omitempty"`
	Text  string `json:"text"`
}

func describeProblems(sent *pb.Problems) problems {
	described := problems{sent.GetCount(), []problem{}}
	for _, p := range sent.GetFirst() {
		described.First = append(described.First, problem{p.Inode, string(p.Path), p.Text})
	}
	return described
}

func fsckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "fsck [--repair]", Short: "Check names, counts, layouts and segments while the cluster works; exit 1 unless all is well",
		Long: "It reads no file's data: `plait scrub` does.", Args: arguments(0, 0), RunE: withLeader(fsck),
	}
	cmd.Flags().Bool("repair", false, "put right what can be, and move what has no place to /lost+found")
	return reporting(cmd)
}

func fsck(cmd *cobra.Command, leader *rpc.Link, _ []string) error {
	repair, _ := cmd.Flags().GetBool("repair")
	done := showWaiting("Checking")
	reply, err := rpc.Call(cmd.Context(), leader, wire.Fsck, &pb.FsckRequest{Repair: repair}) // as long as it takes to read all
	if done(); err != nil {
		return err
	}
	result := fsckReport{reply.Inodes, reply.Names, reply.Datafiles, reply.Pending, describeProblems(reply.Found), describeProblems(reply.Left), repair}
	switch left := counted(result.Left.Count, "problem"); {
	case result.Left.Count == 0:
	case repair:
		err = errors.New("could not repair " + left)
	default:
		err = fmt.Errorf("found %s: do as it says, or else run `plait fsck --repair`", left)
	}
	return cmp.Or(report(cmd, result, result.write), err)
}

func (r fsckReport) write(p *page) {
	r.Found.write(p)
	p.line("Checked %s, %s and %s.", counted(r.Inodes, "inode"), counted(r.Names, "name"), counted(r.Datafiles, "datafile"))
	switch {
	case r.Found.Count == 0:
		p.line("All is well.")
	case r.Left.Count == 0:
		p.line("Repaired %s. If anything had no place, it is in /lost+found.", counted(r.Found.Count, "problem"))
	case r.repaired:
		p.line("After the repair:")
		r.Left.write(p)
	}
}

func (all problems) write(p *page) {
	for _, each := range all.First {
		switch {
		case each.Path != "":
			p.line("%s: %s", each.Path, each.Text)
		case each.Inode != 0:
			p.line("Inode %d: %s", each.Inode, each.Text)
		default:
			p.line("%s", each.Text)
		}
	}
	if more := all.Count - uint64(len(all.First)); more > 0 {
		p.line("And %d more.", more)
	}
}
