package main

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
)

// The front ends.
const (
	autoFrontEnd   = "auto"
	kernelFrontEnd = "kernel"
	fuseFrontEnd   = "fuse"
)

// mountOptions is what the words of a mount command come to.
type mountOptions struct {
	client   client.Config
	frontEnd string
	flags    uintptr
	log      string
	http     string
	patient  bool // it waits for the servers to come up
	timeout  time.Duration
	snapshot string
	at       time.Time // picks the snapshot instead
	replace  bool      // the daemon of a mount that is there
}

var (
	flagsSet = map[string]uintptr{
		"ro": unix.MS_RDONLY, "nosuid": unix.MS_NOSUID, "nodev": unix.MS_NODEV, "noexec": unix.MS_NOEXEC, "sync": unix.MS_SYNCHRONOUS,
	}
	flagsCleared = map[string]uintptr{
		"rw": unix.MS_RDONLY, "suid": unix.MS_NOSUID, "dev": unix.MS_NODEV, "exec": unix.MS_NOEXEC, "async": unix.MS_SYNCHRONOUS,
	}
	optionForms = strings.Fields("mc=N md=ADDRESS policy=auto|ttos|ttom reads=split|first client=auto|kernel|fuse timeout=TIME snapshot=NAME at=TIME " +
		"config=FILE log=FILE http=HOST:PORT encrypt _netdev ro sync dirsync suid dev noexec")
	// These are for mount(8) itself, or ask for what Plait always does: a read changes no time.
	withoutEffect = []string{"", "defaults", "auto", "noauto", "nofail", "_netdev", "nouser", "noatime", "nodiratime", "relatime"}
)

func parseOptions(lists []string) (mountOptions, error) {
	o := mountOptions{frontEnd: autoFrontEnd, flags: unix.MS_NOSUID | unix.MS_NODEV}
	for option := range strings.SplitSeq(strings.Join(lists, ","), ",") {
		if err := o.set(strings.TrimSpace(option)); err != nil {
			return o, err
		}
	}
	if o.snapshot != "" && !o.at.IsZero() {
		return o, errors.New("snapshot= and at= both pick a snapshot: give one")
	}
	return o, nil
}

func (o *mountOptions) set(option string) (err error) {
	name, value, _ := strings.Cut(option, "=")
	switch {
	case name == "mc":
		o.client.Strands, err = parseStrands(value)
	case name == "md":
		err = o.addNetwork(value)
	case name == "policy":
		o.client.Policy, err = client.ParsePolicy(value)
	case option == "reads=split" || option == "reads=first":
		o.client.FirstCopies = value == "first"
	case option == "encrypt":
		o.client.Encrypt = true
	case option == "_netdev":
		o.patient = true
	case name == "http":
		o.http, err = settings.ListenAddress(value)
	case option == "dirsync":
		o.client.DirSync = true
	case name == "timeout":
		o.timeout, err = settings.ParseDuration("timeout", value, time.Second, day)
	case name == "snapshot":
		o.snapshot, err = value, wire.CheckSnapshotName([]byte(value))
	case name == "at":
		o.at, err = parseTime(value, time.Now())
	case name == "client":
		o.frontEnd, err = value, checkFrontEnd(value)
	case name == "config" && value != "":
		o.client.File = value
	case name == "log" && value != "":
		o.log = value
	case flagsSet[option] != 0:
		o.flags |= flagsSet[option]
	case flagsCleared[option] != 0:
		o.flags &^= flagsCleared[option]
	case !isWithoutEffect(option):
		err = fmt.Errorf("unknown mount option %q; %s", option, settings.Suggest(option, optionForms))
	}
	return err
}

func isWithoutEffect(option string) bool {
	return slices.Contains(withoutEffect, option) || strings.HasPrefix(option, "x-")
}

func (o *mountOptions) addNetwork(text string) error {
	text = strings.TrimSpace(text)
	if withPort, err := netip.ParseAddrPort(text); err == nil { // as plait status shows it
		text = withPort.Addr().String()
	}
	network, err := netip.ParsePrefix(text)
	if address, notOne := netip.ParseAddr(strings.Trim(text, "[]")); notOne == nil {
		network, err = address.Unmap().Prefix(address.Unmap().BitLen())
	}
	if err != nil {
		return fmt.Errorf("md has %q: name servers' addresses or subnets, such as 192.0.2.1 or 192.0.2.0/24", text)
	}
	o.client.Networks = append(o.client.Networks, network.Masked())
	return nil
}

func parseStrands(text string) (int, error) {
	count, err := strconv.Atoi(text)
	if err != nil || count < 1 || count > client.MaxStrands {
		return 0, fmt.Errorf("mc is %q: use a number from 1 to %d", text, client.MaxStrands)
	}
	return count, nil
}

func checkFrontEnd(name string) error {
	if name != autoFrontEnd && name != kernelFrontEnd && name != fuseFrontEnd {
		return fmt.Errorf("unknown client %q: use auto, kernel or fuse", name)
	}
	return nil
}

// parseSource reads HOST[,HOST..]:/[PATH]. With no host, the settings name the servers.
func parseSource(source string) (hosts []string, root string, err error) {
	before, after, found := strings.Cut(source, ":/")
	if !found {
		return nil, "", fmt.Errorf("%q is not a source: write HOST[:PORT]:/ or HOST[:PORT]:/PATH", source)
	}
	if before != "" {
		hosts, err = settings.Addresses(strings.Split(before, ","))
	}
	return hosts, "/" + after, err
}

func formatSource(hosts []string, root string) string {
	return strings.Join(hosts, ",") + ":/" + strings.TrimLeft(root, "/")
}
