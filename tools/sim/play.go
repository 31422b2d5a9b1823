package main

import "github.com/plaitfs/plait/tools/sim/measured"

// requestSize is about that of a client's request, which holds no layout.
const requestSize = 64

// costs are what is fitted. All but Wake take a core.
type costs struct {
	Message micros `json:"message"` // at both ends together
	PerKiB  micros `json:"per_kib"` // likewise
	Wake    micros `json:"wake"`    // until a message's receiver runs
	Request micros `json:"request"` // at the metadata server
	Log     micros `json:"log"`     // one entry in its log
	// An I/O server's own part.
	Create micros `json:"create"`
	Remove micros `json:"remove"`
	Stat   micros `json:"stat"`
	StatFS micros `json:"statfs"`
}

func (c *costs) each() []*micros {
	return []*micros{&c.Message, &c.PerKiB, &c.Wake, &c.Request, &c.Log, &c.Create, &c.Remove, &c.Stat, &c.StatFS}
}

// step is a part of an operation. It calls done at its end.
type step func(done func())

func inOrder(steps ...step) step {
	return func(done func()) {
		if len(steps) == 0 {
			done()
			return
		}
		steps[0](func() { inOrder(steps[1:]...)(done) })
	}
}

// play returns the time of an operation on an idle cluster. Its steps are those of the benchmark.
func (p plan) play(h hardware, c costs, alongTree bool) micros {
	n := newNetwork(h, c)
	client, meta := n.newHost(), n.newHost()
	work := map[measured.Operation]micros{measured.Create: c.Create, measured.Remove: c.Remove, measured.Stat: c.Stat, measured.StatFS: c.StatFS}[p.operation]
	log := func(done func()) { n.compute(meta, c.Log, done) }
	ask := func(replySize int, steps ...step) step {
		return inOrder(
			func(done func()) { n.send(client, meta, requestSize, done) },
			func(done func()) { n.compute(meta, c.Request, done) },
			inOrder(steps...),
			func(done func()) { n.send(meta, client, replySize, done) })
	}
	tree := func(done func()) { n.spread(meta, p.tree, work, done) }
	flat := func(done func()) { n.spread(client, p.flat, work, done) }
	// A change's reply has the inode, and has it again if it brings a lease.
	look, change, leased := ask(p.inode), ask(p.inode, log), ask(2*p.inode, log)
	var treeSteps, flatSteps []step
	switch p.operation {
	case measured.Create:
		recall := ask(requestSize) // of the caller's own lease
		treeSteps, flatSteps = []step{leased, recall, ask(2*p.inode, log, tree, log)}, []step{leased, look, flat, change, change}
	case measured.Remove:
		treeSteps, flatSteps = []step{change, tree}, []step{look, change, flat}
	case measured.Stat:
		treeSteps, flatSteps = []step{ask(p.inode, tree)}, []step{look, flat}
	case measured.StatFS:
		treeSteps, flatSteps = []step{ask(p.inode, tree)}, []step{flat}
	}
	steps := flatSteps
	if alongTree {
		steps = treeSteps
	}
	inOrder(steps...)(func() {})
	return n.run()
}

// spread has each server do its own part while it passes the order on.
func (n *network) spread(from *host, all []visit, work micros, done func()) {
	if len(all) == 0 {
		done()
		return
	}
	answered := after(len(all), done)
	for _, v := range all {
		server := n.newHost()
		n.send(from, server, v.order, func() {
			finished := after(2, func() { n.send(server, from, v.reply, answered) })
			n.compute(server, work, finished)
			n.spread(server, v.below, work, finished)
		})
	}
}
