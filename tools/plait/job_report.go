package main

import (
	"cmp"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire/pb"
)

type jobReport struct {
	Name              string  `json:"name"`
	Dir               string  `json:"dir"` // empty if it is gone
	MTBFSeconds       float64 `json:"mtbf_seconds"`
	PeriodSeconds     float64 `json:"period_seconds"`
	PeriodLearned     bool    `json:"period_learned"`
	Size              int64   `json:"size"`
	SizeLearned       bool    `json:"size_learned"`
	Keep              uint32  `json:"keep"`
	CopyAfterDemotion bool    `json:"copy_after_demotion"`
	CopyNetwork       string  `json:"copy_network,omitempty"`
	Place             uint32  `json:"place"` // in the queue: 1 while it is the job's turn
	Restarts          uint32  `json:"restarts"`
	RestartBytes      uint64  `json:"restart_bytes"`
	RestartFlashBytes uint64  `json:"restart_flash_bytes"`

	VersionCount uint32          `json:"version_count,omitempty"`
	Versions     []versionReport `json:"versions,omitempty"`
	Warning      string          `json:"warning,omitempty"`
}

type versionReport struct {
	Name  string    `json:"name"`
	Began time.Time `json:"began"`
	Files uint64    `json:"files"`
	Bytes int64     `json:"bytes"`
	Whole bool      `json:"whole"`
}

type budgetReport struct {
	PeriodSeconds float64 `json:"period_seconds"`
	Demand        int64   `json:"demand"`
	Size          int64   `json:"size"`
	Most          int64   `json:"most"`
	Sustained     int64   `json:"sustained"`
	Warning       string  `json:"warning,omitempty"`
}

type flashReport struct {
	ID           uint32 `json:"id"`
	Name         string `json:"name"`
	Size         uint64 `json:"size"`
	Used         uint64 `json:"used"`
	Undemoted    uint64 `json:"undemoted"`
	DemotedBytes uint64 `json:"demoted_bytes"`
	DirectBytes  uint64 `json:"direct_bytes"`
	WriteMax     uint64 `json:"write_max"`
	WriteMin     uint64 `json:"write_min"`
	DemoteMax    uint64 `json:"demote_max"`
	DemoteMin    uint64 `json:"demote_min"`
	Pattern      uint32 `json:"pattern"`
	DWPP         uint64 `json:"dwpp"`
	DWSF         uint64 `json:"dwsf"`
	Threshold    uint64 `json:"threshold"`
}

func describeJob(state *pb.JobState) jobReport {
	job := state.Job
	r := jobReport{
		Name: job.Name, Dir: string(state.Path), MTBFSeconds: time.Duration(state.Mtbf).Seconds(), Place: state.Place,
		PeriodSeconds: time.Duration(cmp.Or(job.Period, job.LearnedPeriod)).Seconds(), PeriodLearned: job.Period == 0,
		Size: cmp.Or(job.Size, job.LearnedSize), SizeLearned: job.Size == 0, Keep: job.Keep,
		CopyAfterDemotion: job.CopyAfterDemotion, CopyNetwork: job.CopyNetwork, VersionCount: state.VersionCount,
		Restarts: job.Restarts, RestartBytes: job.RestartBytes, RestartFlashBytes: job.RestartFlashBytes,
	}
	for _, v := range state.Versions {
		r.Versions = append(r.Versions, versionReport{string(v.Name), time.Unix(0, v.Began), v.Files, v.Bytes, v.Whole})
	}
	return r
}

func formatBytes[N int64 | uint64](count N) string { return settings.FormatSize(uint64(count)) }

// formatSeconds keeps about three digits.
func formatSeconds(seconds float64) string {
	d, unit := time.Duration(seconds*float64(time.Second)), 100*time.Millisecond
	for _, larger := range []time.Duration{time.Second, time.Minute, time.Hour, day} {
		if d >= 10*larger {
			unit = larger
		}
	}
	return settings.FormatDuration(d.Round(unit))
}

func describeBudget(b *pb.Budget) budgetReport {
	r := budgetReport{time.Duration(b.GetPeriod()).Seconds(), b.GetDemand(), b.GetSize(), b.GetMost(), b.GetSustained(), ""}
	switch {
	case r.Most == 0 && r.Demand > r.Size:
		r.Warning = fmt.Sprintf("%s, and how much it can take is not known: run `plait job calibrate`", r.demand())
	case r.Most > 0 && r.Demand > r.Sustained:
		r.Warning = fmt.Sprintf("the buffer is over-committed: %s, which can take %s in one period and %s in every one. "+
			"Checkpoints will slow down to the disks' speed: lengthen periods, or add flash or disks", r.demand(), formatBytes(r.Most), formatBytes(r.Sustained))
	}
	return r
}

func (r budgetReport) demand() string {
	return fmt.Sprintf("the jobs write %s every %s, %.0f%% of the %s of flash",
		formatBytes(r.Demand), formatSeconds(r.PeriodSeconds), 100*float64(r.Demand)/float64(r.Size), formatBytes(r.Size))
}

func describeFlash(cluster *pb.ClusterReply) []flashReport {
	all := []flashReport{}
	for _, s := range cluster.Servers {
		if f, speeds := s.Flash, s.Flash.GetSpeeds(); f != nil {
			all = append(all, flashReport{
				s.Id, s.Name, f.Size, f.Used, f.Undemoted, f.DemotedBytes, f.DirectBytes,
				speeds.GetWriteMax(), speeds.GetWriteMin(), speeds.GetDemoteMax(), speeds.GetDemoteMin(), f.Pattern, f.Demand, f.Written, f.Threshold,
			})
		}
	}
	return all
}

// cells returns the job's period, size, restarts and place, for people.
func (r jobReport) cells() (period, size, restarts, place string) {
	learned := func(text string, known, learned bool) string {
		if !known {
			return "not known yet"
		} else if learned {
			return text + " (learned)"
		}
		return text
	}
	if restarts = fmt.Sprint(r.Restarts); r.RestartBytes > 0 {
		restarts += fmt.Sprintf(", %.0f%% from flash", 100*float64(r.RestartFlashBytes)/float64(r.RestartBytes))
	}
	if place = map[uint32]string{0: "idle", 1: "writing"}[r.Place]; place == "" {
		place = fmt.Sprintf("behind %d", r.Place-1)
	}
	return learned(formatSeconds(r.PeriodSeconds), r.PeriodSeconds > 0, r.PeriodLearned), learned(formatBytes(r.Size), r.Size > 0, r.SizeLearned), restarts, place
}

func listJobs(cmd *cobra.Command, leader *rpc.Link, _ []string) error {
	reply, err := askJobs(cmd.Context(), leader)
	if err != nil {
		return err
	}
	cluster, err := describeCluster(cmd.Context(), leader)
	if err != nil {
		return err
	}
	jobs, budget, flash := []jobReport{}, describeBudget(reply.Budget), describeFlash(cluster)
	for _, state := range reply.Jobs {
		jobs = append(jobs, describeJob(state))
	}
	return report(cmd, map[string]any{"jobs": jobs, "budget": budget, "flash": flash}, func(p *page) {
		if len(jobs) == 0 {
			p.line("There are no jobs. Add one with `plait job add NAME --dir PATH`.")
		} else {
			p.row("JOB", "DIRECTORY", "PERIOD", "SIZE", "MTBF", "RESTARTS", "QUEUE")
		}
		for _, job := range jobs {
			period, size, restarts, place := job.cells()
			p.row(job.Name, cmp.Or(job.Dir, "(gone)"), period, size, formatSeconds(job.MTBFSeconds), restarts, place)
		}
		if len(flash) == 0 {
			return
		}
		p.row()
		p.row("I/O SERVER", "FLASH", "USED", "UNDEMOTED", "DWPP", "DWSF", "PATTERN", "DEMOTED", "STRAIGHT TO DISK")
		for _, f := range flash {
			p.row(f.Name, formatBytes(f.Size), formatBytes(f.Used), formatBytes(f.Undemoted), formatBytes(f.DWPP), formatBytes(f.DWSF),
				f.Pattern, formatBytes(f.DemotedBytes), formatBytes(f.DirectBytes))
		}
		if p.row(); budget.Warning != "" {
			p.line("Warning: %s.", budget.Warning)
		} else if budget.Demand > 0 {
			p.line("In all, %s.", budget.demand())
		}
	})
}

func showJob(cmd *cobra.Command, leader *rpc.Link, args []string) error {
	reply, err := askJobs(cmd.Context(), leader, args[0])
	if err != nil {
		return err
	}
	job := describeJob(reply.Jobs[0])
	job.Warning = describeBudget(reply.Budget).Warning
	return report(cmd, job, func(p *page) {
		period, size, restarts, place := job.cells()
		keep := "all versions"
		if job.Keep > 0 {
			keep = counted(int(job.Keep), "whole version")
		}
		for _, row := range [][2]string{
			{"job", job.Name}, {"directory", cmp.Or(job.Dir, "(gone)")}, {"period", period}, {"size", size},
			{"mtbf", formatSeconds(job.MTBFSeconds)}, {"restarts", restarts}, {"keeps", keep}, {"queue", place},
		} {
			p.row(row[0], row[1])
		}
		if job.CopyAfterDemotion {
			p.row("copies", "after demotion, over "+cmp.Or(job.CopyNetwork, "the usual network"))
		}
		if p.row(); job.Warning != "" {
			p.line("Warning: %s.", job.Warning)
		}
		if len(job.Versions) < int(job.VersionCount) || len(job.Versions) == 0 {
			p.line("It has %s.", counted(int(job.VersionCount), "version"))
		}
		for i, v := range job.Versions {
			if i == 0 {
				p.row("VERSION", "BEGAN", "FILES", "SIZE", "WHOLE")
			}
			p.row(v.Name, formatTime(v.Began.UnixNano()), v.Files, formatBytes(v.Bytes), map[bool]string{true: "yes", false: "no"}[v.Whole])
		}
	})
}
