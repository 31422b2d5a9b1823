package test

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/plaitfs/plait/client"
)

// linksOf makes each strand work, and returns the links of those that are connected.
func linksOf(t *testing.T, dir string) string {
	f := openFile(t, dir+"/probe", os.O_RDWR|os.O_CREATE|syscall.O_DIRECT)
	for range railCount {
		writeAt(t, f, aligned(t, block), block) // after a hole, so that it is not small
	}
	must(t, f.Close())
	var links []string
	for _, strand := range statsOf(t, dir).Strands {
		if strand.Connected {
			links = append(links, strand.Link)
		}
	}
	return strings.Join(slices.Compact(slices.Sorted(slices.Values(links))), " ")
}

func TestStrandsSpreadOverRailsAndOutliveThem(t *testing.T) {
	needTool(t, "fio")
	s := newSite(t, workspace(t))
	config, _ := s.servePlait()
	dir := s.mount(config, "-mc", "4", "-o", "policy=ttom")
	const all = "rail0 rail1 rail2 rail3"

	out, _ := s.carrying(mib/2, func() { writeNoise(t, dir+"/file", 1, 4*mib) })
	wantEqual(t, "links that carried a file", out, railCount)
	for _, strand := range statsOf(t, dir).Strands {
		if strand.RoundTrip == 0 || strand.Remote.String() != s.Address(int(strand.Link[len("rail")]-'0')) {
			t.Errorf("a strand is described as %+v", strand)
		}
	}

	type failure struct {
		name string
		rail int
		set  func(rail int, up bool) error
	}
	// The first rail carries the session too.
	failures := []failure{{"a link goes down", 0, s.SetLink}}
	if !inGuest || soaking {
		failures = append(failures, failure{"the server's end goes down", 2, s.SetFarEnd}, failure{"a switch fails in silence", 1, s.SetSwitch})
	}
	size := sizes{1, 8, 4, 64}.pick() * mib
	must(t, s.Shape(uint64(size)*8)) // so that the writes take a second or more
	for _, f := range failures {
		rewindWatchdog()
		before, _, err := s.Traffic()
		must(t, err)
		together(t, func(t *testing.T) { (&site{t, s.Rails, s.root}).verify(dir, size) }, func(t *testing.T) {
			eventually(t, "fio is writing", func() bool {
				sent, _, err := s.Traffic()
				return err == nil && sent[f.rail] > before[f.rail]+uint64(size/8)
			})
			must(t, f.set(f.rail, false))
		})
		left := strings.Join(slices.DeleteFunc(strings.Fields(all), func(name string) bool { return name == s.Link(f.rail) }), " ")
		eventually(t, fmt.Sprintf("the strands have moved after %s", f.name), func() bool { return linksOf(t, dir) == left })
		must(t, f.set(f.rail, true))
		eventually(t, "the rail is used again", func() bool { return linksOf(t, dir) == all })
	}

	named := s.mount(config, "-mc", "4", "-o", "policy=ttom", "-md", s.Address(1)+",10.75.3.0/24")
	wantEqual(t, "the links of named addresses", linksOf(t, named), "rail1 rail3")
	must(t, errors.Join(s.SetLink(1, false), s.SetLink(3, false)))
	eventually(t, "the strands have taken the other rails", func() bool { return linksOf(t, named) == "rail0 rail2" })
	plait(t, "mount", config, "-md", "10.76.0.2", s.newDir()).refuses(t, "10.76.0.2", "plait status")
}

func TestServersAreNotReachedOverARailThatDropsLargePackets(t *testing.T) {
	s := newSite(t, workspace(t))
	config, _ := s.servePlait()
	s.run("tc", "qdisc", "add", "dev", s.Link(2), "root", "tbf", "rate", "1gbit", "burst", "1000", "limit", "100000")
	dir := s.mount(config, "-mc", "4", "-o", "policy=ttom")
	writeNoise(t, dir+"/file", 1, 4*mib)
	wantEqual(t, "the links", linksOf(t, dir), "rail0 rail1 rail3")
}

// Clients beyond a router may reach no other address than the one that a server goes by.
func TestServersKeepTheirAddressAndTheirCopiesWhenALinkGoesDown(t *testing.T) {
	s := newSite(t, workspace(t))
	config, _ := s.servePlait()
	near := command(t, plaitBinary, "serve", config, "--role=io", "--name=near", "--dir", s.newDir(), "--listen=:7413")
	must(t, near.Start())
	t.Cleanup(func() { _, _ = near.Process.Kill(), near.Wait() })
	// A new client must reach the address in its settings.
	viaOther := strings.TrimPrefix(config, "--config=") + ".other"
	writeText(t, viaOther, strings.ReplaceAll(readText(t, strings.TrimSuffix(viaOther, ".other")), s.Address(0), s.Address(1)))
	announces := func(count int) (status client.Status) {
		eventually(t, "both servers have announced their links", func() bool {
			out, _ := exec.Command(plaitBinary, "status", "--json", "--config", viaOther).Output()
			return json.Unmarshal(out, &status) == nil && status.Healthy && len(status.Servers) == 2 && len(status.Servers[1].Addresses) == count
		})
		return status
	}
	before := announces(railCount).Servers[1].Address
	dir := s.mount(config)
	plait(t, "layout", "set", "--copies", "2", dir).succeeds(t)
	writeNoise(t, dir+"/before", 1, 4*mib)
	must(t, s.SetLink(0, false))
	writeNoise(t, dir+"/after", 2, 4*mib)
	wantEqual(t, "the address", announces(railCount - 1).Servers[1].Address, before)
}
