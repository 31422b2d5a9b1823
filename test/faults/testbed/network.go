package testbed

import (
	"errors"
	"fmt"
	"net"
	"os/exec"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// networks numbers the subnets, so that clusters can stand side by side.
var networks atomic.Uint32

// nowhere is a hardware address that no host has.
var nowhere = net.HardwareAddr{2, 0, 0, 0, 0, 0xff}

// network is a bridge in the caller's namespace, and a namespace for each further host.
type network struct {
	number byte
	bridge *netlink.Bridge
	hosts  []*Host // the first is the caller's namespace
}

// Host is a network namespace with one address.
type Host struct {
	Name string

	ip        net.IP
	mac       net.HardwareAddr
	namespace netns.NsHandle
	handle    *netlink.Handle
	link      netlink.Link // its own end
	port      netlink.Link // the bridge's end

	mu struct {
		sync.Mutex
		cuts map[*Host]int // counted, since partitions overlap
	}
}

func newNetwork(callerLink bool) (*network, error) {
	n := &network{number: byte(networks.Add(1))}
	hub := n.newHost("hub")
	n.bridge = &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: fmt.Sprint("bed", n.number), HardwareAddr: hub.mac, TxQLen: -1}}
	if err := netlink.LinkAdd(n.bridge); err != nil {
		return nil, fmt.Errorf("make a bridge: %w", err)
	}
	var err error
	if hub.namespace, err = netns.Get(); err != nil {
		return nil, err
	}
	if !callerLink {
		return n, n.join(hub, n.bridge.Name)
	}
	hub.mac = net.HardwareAddr{2, 0, 0, 2, n.number, 1} // the bridge keeps what is sent to its own
	if err := netlink.LinkSetUp(n.bridge); err != nil {
		return nil, err
	}
	return n, n.plug(hub, n.bridge.Name+"-own")
}

func (n *network) newHost(name string) *Host {
	number := byte(len(n.hosts) + 1)
	h := &Host{Name: name, ip: net.IP{10, 74, n.number, number}, mac: net.HardwareAddr{2, 0, 0, 1, n.number, number}}
	h.mu.cuts = map[*Host]int{}
	return h
}

func (n *network) add(name string) (*Host, error) {
	h := n.newHost(name)
	if err := visit(func() (err error) { h.namespace, err = netns.New(); return err }); err != nil {
		return nil, err
	}
	return h, n.plug(h, "eth0")
}

// plug gives a host a link of that name to the bridge.
func (n *network) plug(h *Host, link string) error {
	h.port = &netlink.Veth{
		LinkAttrs: netlink.LinkAttrs{
			Name: fmt.Sprintf("bed%d-%d", n.number, len(n.hosts)), MasterIndex: n.bridge.Index, Flags: net.FlagUp, TxQLen: -1,
		},
		PeerName: link, PeerHardwareAddr: h.mac, PeerNamespace: netlink.NsFd(h.namespace), PeerTxQLen: -1,
	}
	if err := netlink.LinkAdd(h.port); err != nil {
		return fmt.Errorf("make a veth pair: %w", err)
	}
	return n.join(h, link)
}

// join raises a host's links, and introduces it to the others for good, so that nobody asks by ARP.
func (n *network) join(h *Host, link string) (err error) {
	if h.handle, err = netlink.NewHandleAt(h.namespace, unix.NETLINK_ROUTE); err != nil {
		return err
	}
	if h.link, err = h.handle.LinkByName(link); err != nil {
		return err
	}
	loopback, err := h.handle.LinkByName("lo")
	if err != nil {
		return err
	}
	address := &netlink.Addr{IPNet: &net.IPNet{IP: h.ip, Mask: net.CIDRMask(24, 32)}}
	err = errors.Join(h.handle.AddrAdd(h.link, address), h.handle.LinkSetUp(h.link), h.handle.LinkSetUp(loopback))
	for _, other := range n.hosts {
		err = errors.Join(err, h.direct(other, other.mac), other.direct(h, h.mac))
	}
	n.hosts = append(n.hosts, h)
	return err
}

func (n *network) close() (err error) {
	for _, h := range n.hosts {
		if h.port != nil {
			err = errors.Join(err, netlink.LinkDel(h.port))
		}
		h.handle.Close()
		err = errors.Join(err, h.namespace.Close())
	}
	return errors.Join(err, netlink.LinkDel(n.bridge))
}

// visit runs work, which may change the thread's network namespace, and changes it back.
func visit(work func() error) error {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		return err
	}
	err = work()
	if err := errors.Join(netns.Set(home), home.Close()); err != nil {
		return err // the thread stays locked, so no other goroutine gets it
	}
	runtime.UnlockOSThread()
	return err
}

func (h *Host) start(cmd *exec.Cmd) error {
	return visit(func() error {
		if err := netns.Set(h.namespace); err != nil {
			return err
		}
		return cmd.Start()
	})
}

func (h *Host) direct(to *Host, mac net.HardwareAddr) error {
	return h.handle.NeighSet(&netlink.Neigh{LinkIndex: h.link.Attrs().Index, State: netlink.NUD_PERMANENT, IP: to.ip, HardwareAddr: mac})
}

// Cut loses all that h sends to another host, until Mend. The frames go to an address that nobody has, so
// the sender hears nothing of it, as it would from a blackhole route.
func (h *Host) Cut(to *Host) error { return h.count(to, 1) }

// Mend undoes one Cut.
func (h *Host) Mend(to *Host) error { return h.count(to, -1) }

func (h *Host) count(to *Host, cuts int) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.mu.cuts[to] += cuts; h.mu.cuts[to] > 0 {
		return h.direct(to, nowhere)
	}
	return h.direct(to, to.mac)
}
