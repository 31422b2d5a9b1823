package rail

import (
	"net/netip"
	"slices"
	"sync"
	"time"
	"unsafe"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// rereadPause bounds how often the links are read while they keep changing, or netlink fails.
const rereadPause = 50 * time.Millisecond

// machine is what is known of the links, which are the same for all of a process.
var machine struct {
	watching sync.Once
	sync.Mutex
	links   Links
	changed chan struct{}
}

// Current returns the machine's links, and a channel that closes when they may have changed.
func Current() (Links, <-chan struct{}) {
	machine.watching.Do(func() {
		news, err := nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR)
		machine.changed = make(chan struct{})
		if reread(); err == nil { // without netlink there are no rails, and the routing table decides
			go watch(news)
		}
	})
	machine.Lock()
	defer machine.Unlock()
	return machine.links, machine.changed
}

func watch(news *nl.NetlinkSocket) {
	for {
		_, _, _ = news.Receive() // an error says that news was lost
		for !reread() {
			time.Sleep(rereadPause)
		}
		time.Sleep(rereadPause / 10)
	}
}

func reread() bool {
	devices, linkErr := netlink.LinkList()
	addresses, addressErr := netlink.AddrList(nil, netlink.FAMILY_ALL)
	if linkErr != nil || addressErr != nil {
		return false
	}
	var links Links
	for _, device := range devices {
		const live = unix.IFF_UP | unix.IFF_LOWER_UP
		link := Link{Name: device.Attrs().Name, Up: device.Attrs().RawFlags&live == live}
		for _, address := range addresses {
			ip, _ := netip.AddrFromSlice(address.IP)
			if bits, _ := address.Mask.Size(); address.LinkIndex == device.Attrs().Index && address.Flags&unix.IFA_F_TENTATIVE == 0 {
				link.Prefixes = append(link.Prefixes, netip.PrefixFrom(ip.Unmap(), bits))
			}
		}
		if len(link.Prefixes) > 0 {
			link.Megabits = speedOf(link.Name)
			links = append(links, link)
		}
	}
	machine.Lock()
	defer machine.Unlock()
	close(machine.changed)
	machine.links, machine.changed = links, make(chan struct{})
	return true
}

// speedOf asks the driver, since /sys may show another namespace's links.
func speedOf(name string) int {
	const speedLow, speedHigh = 6, 14 // in struct ethtool_cmd, as 16-bit words
	var settings [22]uint16
	*(*uint32)(unsafe.Pointer(&settings)) = unix.ETHTOOL_GSET
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: unsafe.Pointer(&settings)}
	copy(request.name[:unix.IFNAMSIZ-1], name)
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0
	}
	defer func() { _ = unix.Close(socket) }()
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(socket), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return 0
	}
	return max(int(int32(settings[speedHigh])<<16|int32(settings[speedLow])), 0)
}

// Reach returns the rails to neighbours among the addresses, and to those of them beyond a router that are in routed too.
func (all Links) Reach(addresses, routed []netip.AddrPort) []Rail {
	rails := all.Pair(addresses)
	for _, address := range addresses {
		if slices.Contains(routed, address) {
			if found, ok := all.route(address); ok {
				rails = append(rails, found)
			}
		}
	}
	return rails
}

// route returns the rail that the routing table gives to an address beyond a router, if its link is live.
func (all Links) route(remote netip.AddrPort) (Rail, bool) {
	routes, err := netlink.RouteGet(remote.Addr().AsSlice())
	if err != nil || len(routes) == 0 || all.Holder(remote.Addr()).Name != "" {
		return Rail{}, false
	}
	local, _ := netip.AddrFromSlice(routes[0].Src)
	link := all.Holder(local)
	if !link.Up || all.neighbours(remote.Addr()) {
		return Rail{}, false
	}
	return Rail{Link: link.Name, Local: local.Unmap(), Remote: remote}, true
}

// neighbours reports whether an address is in the subnet of any link, live or not.
func (all Links) neighbours(remote netip.Addr) bool {
	for _, link := range all {
		for _, prefix := range link.Prefixes {
			if prefix.Contains(remote) {
				return true
			}
		}
	}
	return false
}

// Announce returns the addresses of a node that listens at address, if that stands for all of the machine's.
func Announce(address string) []string {
	listening, err := netip.ParseAddrPort(address)
	if err != nil || !listening.Addr().IsUnspecified() {
		return nil
	}
	links, _ := Current()
	return links.Addresses(listening.Port())
}
