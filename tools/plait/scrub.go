package main

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

type scrubReport struct {
	CheckedBytes uint64   `json:"checked_bytes"`
	MendedBlocks uint64   `json:"mended_blocks"`
	UnknownFiles uint64   `json:"unknown_files"`
	Damaged      []string `json:"damaged"`
}

func scrubCommand() *cobra.Command {
	return reporting(&cobra.Command{
		Use: "scrub", Short: "Read every copy from its disk now, and mend what is damaged; exit 1 if something cannot be", Args: arguments(0, 0),
		RunE: withLeader(scrub),
	})
}

func scrub(cmd *cobra.Command, leader *rpc.Link, _ []string) error {
	before, err := administer(cmd.Context(), leader, &pb.AdminRequest{Scrub: true})
	if err != nil {
		return err
	}
	var result scrubReport
	var skipped error
	err = follow(cmd, leader, func(cluster *pb.ClusterReply) (string, error) {
		var total uint64
		busy := false
		result, skipped = scrubReport{Damaged: []string{}}, requireUp(cluster, "it is scrubbed too")
		for _, s := range cluster.Servers {
			busy = busy || (!s.Away && s.Scrub.GetRound() < before.ScrubRound)
			total, result.CheckedBytes = total+s.Scrub.GetTotalBytes(), result.CheckedBytes+s.Scrub.GetCheckedBytes()
			result.UnknownFiles += s.Scrub.GetUnknownFiles()
			mended, earlier := s.Repairs.GetMendedBlocks(), findServer(before, fmt.Sprint(s.Id)).GetRepairs().GetMendedBlocks()
			result.MendedBlocks += mended - min(earlier, mended)
		}
		if !busy {
			return "", nil
		}
		return fmt.Sprintf("Checked %s of %s.", settings.FormatSize(result.CheckedBytes), settings.FormatSize(total)), nil
	})
	if err != nil {
		return err
	}
	health, err := askLeader(cmd.Context(), leader, wire.Health, &pb.Empty{})
	for _, path := range health.GetDamaged() {
		result.Damaged = append(result.Damaged, string(path))
		err = errors.New("some files have no good copy of a part: put them back from elsewhere, or remove them")
	}
	return cmp.Or(report(cmd, result, result.write), err, skipped)
}

func (r scrubReport) write(p *page) {
	p.line("Checked %s, and mended %s.", settings.FormatSize(r.CheckedBytes), counted(r.MendedBlocks, "block"))
	if r.UnknownFiles > 0 {
		p.line("Kept data that the metadata does not know: see `plait fsck`.")
	}
	for _, path := range r.Damaged {
		p.line("Damaged: %s", path)
	}
}
