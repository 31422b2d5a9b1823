// Package rail finds the ways from this machine's network interfaces to another machine's addresses, and notices their coming and going.
package rail

import (
	"net/netip"
	"slices"
)

// MaxAddresses bounds what a node announces.
const MaxAddresses = 32

// Link is a network interface.
type Link struct {
	Name     string
	Up       bool // and with a carrier
	Megabits int  // 0 if it does not say
	Prefixes []netip.Prefix
}

// Links is all of a machine's.
type Links []Link

// Rail is one way to a node. The zero value leaves that to the routing table.
type Rail struct {
	Link   string
	Local  netip.Addr
	Remote netip.AddrPort
}

// Holder returns the link that has an address, or the zero value.
func (all Links) Holder(address netip.Addr) Link {
	for _, link := range all {
		if slices.ContainsFunc(link.Prefixes, func(p netip.Prefix) bool { return p.Addr() == address.Unmap() }) {
			return link
		}
	}
	return Link{}
}

// Addresses returns those at which other machines may reach a port that listens on all.
func (all Links) Addresses(port uint16) (addresses []string) {
	for _, link := range all {
		for _, prefix := range link.Prefixes {
			if link.Up && prefix.Addr().IsGlobalUnicast() && len(addresses) < MaxAddresses {
				addresses = append(addresses, netip.AddrPortFrom(prefix.Addr(), port).String())
			}
		}
	}
	return addresses
}

// Pair returns the rails to those addresses that share a subnet with a live link. Within a subnet, links and addresses are dealt to
// each other. An address that this machine has too, such as a container bridge's, leads nowhere. A link serves one family, IPv4 if it can.
func (all Links) Pair(remotes []netip.AddrPort) (rails []Rail) {
	remotes = slices.DeleteFunc(slices.Clone(remotes), func(r netip.AddrPort) bool { return all.Holder(r.Addr()).Name != "" })
	slices.SortFunc(remotes, netip.AddrPort.Compare) // IPv4 comes first
	for remotes = slices.Compact(remotes); len(remotes) > 0; {
		near, subnet := all.sharing(remotes[0].Addr())
		near = slices.DeleteFunc(near, func(r Rail) bool {
			return slices.ContainsFunc(rails, func(taken Rail) bool { return taken.Link == r.Link && taken.Local.Is4() != r.Local.Is4() })
		})
		count := 1
		for count < len(remotes) && subnet.Contains(remotes[count].Addr()) {
			count++
		}
		for i := 0; len(near) > 0 && i < max(len(near), count); i++ {
			rails = append(rails, Rail{Link: near[i%len(near)].Link, Local: near[i%len(near)].Local, Remote: remotes[i%count]})
		}
		remotes = remotes[count:]
	}
	return rails
}

// sharing returns this end of a rail for each live link in an address's subnet, and the narrowest of their subnets.
func (all Links) sharing(remote netip.Addr) (near []Rail, subnet netip.Prefix) {
	for _, link := range all {
		if i := slices.IndexFunc(link.Prefixes, func(p netip.Prefix) bool { return p.Contains(remote) }); link.Up && i >= 0 {
			if near = append(near, Rail{Link: link.Name, Local: link.Prefixes[i].Addr()}); link.Prefixes[i].Bits() > subnet.Bits() {
				subnet = link.Prefixes[i]
			}
		}
	}
	return near, subnet
}

// Fastest leaves out the rails of links with under half the best speed, such as a management network's, which would hold a stream back.
func (all Links) Fastest(rails []Rail) []Rail {
	best := 0
	for _, r := range rails {
		best = max(best, all.Holder(r.Local).Megabits)
	}
	return slices.DeleteFunc(slices.Clone(rails), func(r Rail) bool {
		speed := all.Holder(r.Local).Megabits
		return speed != 0 && 2*speed < best
	})
}

// Parse leaves out what is not an IP address with a port.
func Parse(addresses []string) (parsed []netip.AddrPort) {
	for _, address := range addresses[:min(len(addresses), MaxAddresses+1)] {
		if found, err := netip.ParseAddrPort(address); err == nil && found.Addr().IsGlobalUnicast() {
			parsed = append(parsed, netip.AddrPortFrom(found.Addr().Unmap(), found.Port()))
		}
	}
	return parsed
}

// Within returns the first of a server's addresses that is in a network: its usual one, or one that it has announced.
func Within(network netip.Prefix, usual string, announced []string) (address string, found bool) {
	for _, address := range append([]string{usual}, announced...) {
		if parsed, err := netip.ParseAddrPort(address); err == nil && network.Contains(parsed.Addr()) {
			return address, true
		}
	}
	return "", false
}
