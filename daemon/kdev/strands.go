package kdev

import (
	"net/netip"
	"time"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon/kdev/abi"
	"github.com/plaitfs/plait/internal/rail"
)

func strandsOf(device abi.Device) (all []client.StrandStats, err error) {
	strands, err := device.StrandStats()
	links, _ := rail.Current()
	for _, s := range strands {
		stats := client.StrandStats{
			Server: s.Server, Index: int(s.Strand), Connected: s.Connected != 0,
			Requests: s.Requests, BytesRead: s.BytesRead, BytesWritten: s.BytesWritten, Redials: s.Redials,
			RoundTrip: time.Duration(s.RoundTripMicros) * time.Microsecond, Retransmits: s.Retransmits,
		}
		if s.Local != [16]byte{} { // an encrypted one leads to the daemon
			stats.Local, stats.Remote = netip.AddrFrom16(s.Local).Unmap(), netip.AddrFrom16(s.Remote).Unmap()
			stats.Link = links.Holder(stats.Local).Name
		}
		all = append(all, stats)
	}
	return all, err
}

// tendStrands ends the module's sockets to a server that the cluster misses, or whose rails have changed. It then asks for new ones.
// The device fails only once the mount has ended.
func tendStrands(c *client.Client, device abi.Device) {
	c.OnAway(func(server uint32) { _ = device.Sever(server) })
	c.OnRailChange(func(misplaced func(client.StrandStats) bool) {
		strands, _ := strandsOf(device)
		severed := map[uint32]bool{}
		for _, s := range strands {
			if !severed[s.Server] && misplaced(s) {
				severed[s.Server] = device.Sever(s.Server) == nil
			}
		}
	})
}
