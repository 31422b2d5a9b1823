package board

import (
	"fmt"

	"github.com/plaitfs/plait/internal/monitor"
)

func (b *Board) measure(m monitor.Metrics) {
	s, _ := b.read()
	if m.Flag("cluster_answers", "Whether the metadata servers have a leader that answers.", len(s.Members) > 0); len(s.Members) == 0 {
		return
	}
	m.Flag("cluster_healthy", "Whether `plait status` succeeds.", s.Healthy)
	m.Gauge("cluster_bytes", "The size of the disks.", float64(s.Usage.TotalBytes))
	m.Gauge("cluster_available_bytes", "The room left on them.", float64(s.Usage.AvailableBytes))
	m.Gauge("cluster_inodes", "Files of all types.", float64(s.Usage.Files-s.Usage.FreeFiles))
	m.Gauge("cluster_clients", "Clients that have a session.", float64(s.Clients))
	for condition, count := range map[string]uint64{
		"moving": s.Files.Moving, "lazy": s.Files.Lazy, "degraded": s.Files.Degraded, "lost": s.Files.Lost, "damaged": uint64(len(s.Damaged)),
	} {
		m.Gauge("cluster_files", "Files whose copies are not all as they should be.", float64(count), "condition", condition)
	}
	const up = "Whether a server that is not drained is up."
	for _, member := range s.Members {
		m.Flag("cluster_server_up", up, member.Up, "role", "meta", "name", member.Name, "id", member.Address)
	}
	for _, server := range s.Servers {
		if server.Duty != "drained" {
			m.Flag("cluster_server_up", up, server.Up, "role", "io", "name", server.Name, "id", fmt.Sprint(server.ID))
		}
	}
	if s.Snapshots != nil {
		m.Gauge("cluster_snapshots", "Snapshots.", float64(len(s.Snapshots.Snapshots)))
	}
	for _, schedule := range s.Snapshots.GetSchedules() {
		m.Flag("cluster_schedule_failing", "Whether a schedule's last snapshot failed.", schedule.Problem != "", "schedule", schedule.Name)
	}
}
