package faults

import (
	"slices"

	"github.com/plaitfs/plait/test/faults/testbed"
)

// link is one direction between two hosts.
type link struct{ from, to *testbed.Host }

func (l link) cut() error  { return l.from.Cut(l.to) }
func (l link) mend() error { return l.from.Mend(l.to) }

func linksOf(h *testbed.Host, others []*testbed.Host) (links []link) {
	for _, other := range others {
		if other != h {
			links = append(links, link{h, other}, link{other, h})
		}
	}
	return links
}

func (r *run) partition(f fault) (links []link, detail string) {
	h := f.node.Host
	others := slices.DeleteFunc(slices.Clone(r.bed.Hosts()), func(other *testbed.Host) bool { return other == h })
	switch f.kind {
	case Maroon: // the client that is left reads from a server that the cluster has given up
		friend := pick(f.random, r.bed.Mounts).Host
		return linksOf(h, slices.DeleteFunc(others, func(other *testbed.Host) bool { return other == friend })), " but for " + friend.Name
	case CutPair:
		other := pick(f.random, others)
		return linksOf(h, []*testbed.Host{other}), " and " + other.Name
	case CutOneWay:
		whom, deaf := "anybody", f.random.IntN(2) == 0
		if f.random.IntN(2) == 0 {
			others = []*testbed.Host{pick(f.random, others)}
			whom = others[0].Name
		}
		if detail = " cannot reach " + whom; deaf {
			detail = " cannot hear " + whom
		}
		return slices.DeleteFunc(linksOf(h, others), func(l link) bool { return (l.from == h) == deaf }), detail
	}
	return linksOf(h, others), ""
}
