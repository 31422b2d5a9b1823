package testbed

import (
	"errors"
	"fmt"
	"net"
	"os/exec"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Rails is a far machine, which is a network namespace, and several links to it from the caller's. Each has its own subnet.
type Rails struct {
	far     Host
	nearest []netlink.Link
	farther []netlink.Link
}

// NewRails lays that many links.
func NewRails(count int) (*Rails, error) {
	r := &Rails{}
	err := visit(func() (err error) { r.far.namespace, err = netns.New(); return err })
	if err == nil {
		r.far.handle, err = netlink.NewHandleAt(r.far.namespace, unix.NETLINK_ROUTE)
	}
	if err == nil {
		err = r.far.handle.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: 1}})
	}
	for i := 0; i < count && err == nil; i++ {
		err = r.lay(i)
	}
	return r, err
}

func railEnd(rail, end int) *netlink.Addr {
	return &netlink.Addr{IPNet: &net.IPNet{IP: net.IP{10, 75, byte(rail), byte(end)}, Mask: net.CIDRMask(24, 32)}}
}

func (r *Rails) lay(i int) error {
	near := &netlink.Veth{
		LinkAttrs: netlink.LinkAttrs{Name: r.Link(i), Flags: net.FlagUp, TxQLen: -1},
		PeerName:  r.Link(i), PeerNamespace: netlink.NsFd(r.far.namespace), PeerTxQLen: -1,
	}
	if err := netlink.LinkAdd(near); err != nil {
		return fmt.Errorf("make a veth pair: %w", err)
	}
	far, err := r.far.handle.LinkByName(r.Link(i))
	if err != nil {
		return err
	}
	r.nearest, r.farther = append(r.nearest, near), append(r.farther, far)
	return errors.Join(netlink.AddrAdd(near, railEnd(i, 1)), r.far.handle.AddrAdd(far, railEnd(i, 2)), r.far.handle.LinkSetUp(far))
}

// Link returns the name that a link has at both ends.
func (*Rails) Link(rail int) string { return fmt.Sprint("rail", rail) }

// Address is the far machine's on a link.
func (*Rails) Address(rail int) string { return railEnd(rail, 2).IP.String() }

// Start starts a command on the far machine.
func (r *Rails) Start(cmd *exec.Cmd) error { return r.far.start(cmd) }

// Shape limits each link to so many bits a second, in each direction.
func (r *Rails) Shape(bits uint64) (err error) {
	for i := range r.nearest {
		err = errors.Join(err, (&Host{handle: r.far.handle, link: r.farther[i], port: r.nearest[i]}).Shape(bits))
	}
	return err
}

// SetLink takes a link down at the near end, or brings it back.
func (r *Rails) SetLink(rail int, up bool) error {
	if up {
		return netlink.LinkSetUp(r.nearest[rail])
	}
	return netlink.LinkSetDown(r.nearest[rail])
}

// SetFarEnd is a failure behind a switch: only the far machine sees it.
func (r *Rails) SetFarEnd(rail int, up bool) error {
	if up {
		return r.far.handle.AddrAdd(r.farther[rail], railEnd(rail, 2))
	}
	return r.far.handle.AddrDel(r.farther[rail], railEnd(rail, 2))
}

// SetSwitch is a failure that neither end sees: frames go to an address that nobody has.
func (r *Rails) SetSwitch(rail int, up bool) error {
	entry := func(link netlink.Link, end int) *netlink.Neigh {
		return &netlink.Neigh{LinkIndex: link.Attrs().Index, State: netlink.NUD_PERMANENT, IP: railEnd(rail, end).IP, HardwareAddr: nowhere}
	}
	near, far := entry(r.nearest[rail], 2), entry(r.farther[rail], 1)
	if up {
		return errors.Join(netlink.NeighDel(near), r.far.handle.NeighDel(far))
	}
	return errors.Join(netlink.NeighSet(near), r.far.handle.NeighSet(far))
}

// Traffic returns the bytes that each link has carried to the far machine, and from it.
func (r *Rails) Traffic() (sent, received []uint64, err error) {
	for _, near := range r.nearest {
		link, err := netlink.LinkByIndex(near.Attrs().Index)
		if err != nil {
			return nil, nil, err
		}
		sent, received = append(sent, link.Attrs().Statistics.TxBytes), append(received, link.Attrs().Statistics.RxBytes)
	}
	return sent, received, nil
}

// Close takes the links away.
func (r *Rails) Close() (err error) {
	for _, near := range r.nearest {
		err = errors.Join(err, netlink.LinkDel(near))
	}
	r.far.handle.Close()
	return errors.Join(err, r.far.namespace.Close())
}
