package main

import (
	"slices"

	"github.com/plaitfs/plait/internal/wire"
)

const (
	tlsRecord     = 22 // its header, type and tag
	segmentSize   = 1448
	packetHeaders = 66 // Ethernet, IP, and TCP with timestamps
)

// hardware is machines on one switch. It loses nothing, and acknowledgements ride on replies.
type hardware struct {
	mbit    int
	burst   int // the bytes that an idle link passes at once: a shaped one has some, and a real one none
	latency micros
	cores   int
	shared  bool // all nodes run on one machine
}

// cores holds the time at which each is free. They take work in the order that it comes.
type cores []micros

func (c cores) finish(now, work micros) micros {
	i := slices.Index(c, slices.Min(c))
	c[i] = max(c[i], now) + work
	return c[i]
}

// link is one direction of a cable, as a token bucket.
type link struct {
	perByte, burst micros
	emptyAt        micros
}

func (l *link) pass(now micros, bytes int) micros {
	l.emptyAt = max(l.emptyAt, now-l.burst) + l.perByte*micros(bytes)
	return max(now, l.emptyAt)
}

type host struct {
	cores   cores
	out, in link
}

// network is hardware at work.
type network struct {
	clock
	hardware
	costs
	machine cores
}

func newNetwork(h hardware, c costs) *network {
	return &network{hardware: h, costs: c, machine: make(cores, h.cores)}
}

func (n *network) newHost() *host {
	perByte := 8 / micros(n.mbit)
	idle := link{perByte: perByte, burst: perByte * micros(n.burst), emptyAt: -perByte * micros(n.burst)}
	h := &host{cores: n.machine, out: idle, in: idle}
	if !n.shared {
		h.cores = make(cores, n.cores)
	}
	return h
}

func (n *network) compute(h *host, work micros, then func()) { n.at(h.cores.finish(n.now, work), then) }

// send carries a control message with a body of that size. Each end pays half its cost.
func (n *network) send(from, to *host, body int, then func()) {
	size := body + wire.FrameSize + tlsRecord
	work := (n.Message + n.PerKiB*micros(size)/1024) / 2
	n.compute(from, work, func() {
		arrived := after((size+segmentSize-1)/segmentSize, func() { n.compute(to, work, then) })
		for left := size; left > 0; left -= segmentSize {
			packet := min(left, segmentSize) + packetHeaders
			n.at(from.out.pass(n.now, packet), func() { n.at(to.in.pass(n.now, packet)+n.latency+n.Wake, arrived) })
		}
	})
}
