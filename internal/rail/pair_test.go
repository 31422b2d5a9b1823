package rail

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func link(name string, megabits int, prefixes ...string) Link {
	l := Link{Name: name, Up: megabits >= 0, Megabits: max(megabits, 0)}
	for _, prefix := range prefixes {
		l.Prefixes = append(l.Prefixes, netip.MustParsePrefix(prefix))
	}
	return l
}

func TestLinksPairWithTheAddressesInTheirSubnets(t *testing.T) {
	for name, c := range map[string]struct {
		links         Links
		remotes, want string
	}{
		"a subnet each": {
			Links{link("a", 0, "10.0.1.1/24"), link("b", 0, "10.0.2.1/24")}, "10.0.2.9:1 10.0.3.9:1 10.0.1.9:1", "a>10.0.1.9 b>10.0.2.9",
		},
		"one subnet": {
			Links{link("a", 0, "10.0.0.1/24"), link("b", 0, "10.0.0.2/24")}, "10.0.0.8:1 10.0.0.9:1", "a>10.0.0.8 b>10.0.0.9",
		},
		"more links than addresses": {Links{link("a", 0, "10.0.0.1/24"), link("b", 0, "10.0.0.2/24")}, "10.0.0.9:1", "a>10.0.0.9 b>10.0.0.9"},
		"more addresses than links": {Links{link("a", 0, "10.0.0.1/24")}, "10.0.0.8:1 10.0.0.9:1", "a>10.0.0.8 a>10.0.0.9"},
		"a link that is down":       {Links{link("a", -1, "10.0.1.1/24"), link("b", 0, "10.0.2.1/24")}, "10.0.1.9:1 10.0.2.9:1", "b>10.0.2.9"},
		"a bridge that both have":   {Links{link("docker0", 0, "172.17.0.1/16")}, "172.17.0.1:1", ""},
		"both families": {
			Links{link("a", 0, "fd00::1/64", "10.0.1.1/24"), link("b", 0, "fd01::1/64")}, "[fd00::9]:1 [fd01::9]:1 10.0.1.9:1", "a>10.0.1.9 b>fd01::9",
		},
		"a management network": {
			Links{link("a", 1000, "10.0.1.1/24"), link("b", 100000, "10.0.2.1/24")}, "10.0.1.9:1 10.0.2.9:1", "b>10.0.2.9",
		},
		"only that is left": {Links{link("a", 1000, "10.0.1.1/24"), link("b", -1, "10.0.2.1/24")}, "10.0.1.9:1 10.0.2.9:1", "a>10.0.1.9"},
	} {
		var got []string
		for _, r := range c.links.Fastest(c.links.Pair(Parse(strings.Fields(c.remotes)))) {
			got = append(got, fmt.Sprint(r.Link, ">", r.Remote.Addr()))
		}
		if strings.Join(got, " ") != c.want {
			t.Errorf("%s: got %v, want %s", name, got, c.want)
		}
	}
}

func TestEveryLiveLinkAndAddressOfASubnetGetsARail(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var links Links
		var remotes []netip.AddrPort
		near, far := map[int]bool{}, map[int]bool{}
		for i, subnet := range rapid.SliceOfN(rapid.IntRange(0, 3), 0, 6).Draw(t, "links") {
			links, near[subnet] = append(links, link(fmt.Sprint(i), 0, fmt.Sprintf("10.0.%d.%d/24", subnet, i+1))), true
		}
		for i, subnet := range rapid.SliceOfN(rapid.IntRange(0, 3), 0, 6).Draw(t, "addresses") {
			remotes, far[subnet] = append(remotes, netip.MustParseAddrPort(fmt.Sprintf("10.0.%d.%d:1", subnet, i+100))), true
		}
		used, subnet := map[netip.Addr]bool{}, func(a netip.Addr) int { return int(a.As4()[2]) }
		for _, r := range links.Pair(remotes) {
			if used[r.Local], used[r.Remote.Addr()] = true, true; subnet(r.Local) != subnet(r.Remote.Addr()) || links.Holder(r.Local).Name != r.Link {
				t.Fatalf("%v is no rail", r)
			}
		}
		for _, l := range links {
			if local := l.Prefixes[0].Addr(); used[local] != far[subnet(local)] {
				t.Fatalf("%v: used is %v", local, used[local])
			}
		}
		for _, remote := range remotes {
			if used[remote.Addr()] != near[subnet(remote.Addr())] {
				t.Fatalf("%v: used is %v", remote, used[remote.Addr()])
			}
		}
	})
}

func FuzzAnnouncedAddresses(f *testing.F) {
	f.Add("10.0.0.9:7412 [::ffff:10.0.0.8]:1 127.0.0.1:1 [fe80::1%a]:1 name:1")
	f.Fuzz(func(t *testing.T, text string) {
		for _, r := range (Links{link("a", 0, "10.0.0.1/24")}).Pair(Parse(strings.Fields(text))) {
			if !netip.MustParsePrefix("10.0.0.0/24").Contains(r.Remote.Addr()) {
				t.Errorf("%v is not on the link", r)
			}
		}
	})
}
