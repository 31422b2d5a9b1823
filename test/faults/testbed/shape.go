package testbed

import (
	"errors"

	"github.com/vishvananda/netlink"
)

// Shape limits the host's link to so many bits a second, in each direction.
func (h *Host) Shape(bits uint64) error {
	return h.ShapeBurst(bits, 96<<10) // which passes a whole offloaded segment
}

// ShapeBurst is Shape for small messages. An idle link passes burst bytes at once, which must hold a frame.
func (h *Host) ShapeBurst(bits uint64, burst uint32) error {
	const queue = 2 << 20 // holds a window, so that TCP sees few losses
	bucket := func(link netlink.Link) *netlink.Tbf {
		return &netlink.Tbf{
			QdiscAttrs: netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Handle: netlink.MakeHandle(1, 0), Parent: netlink.HANDLE_ROOT},
			Rate:       bits / 8, Buffer: netlink.Xmittime(bits/8, burst), Limit: queue,
		}
	}
	return errors.Join(h.handle.QdiscReplace(bucket(h.link)), netlink.QdiscReplace(bucket(h.port)))
}

// Received returns the bytes that have reached the host.
func (h *Host) Received() (uint64, error) {
	link, err := h.handle.LinkByIndex(h.link.Attrs().Index)
	if err != nil {
		return 0, err
	}
	return link.Attrs().Statistics.RxBytes, nil
}
