package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/node"
)

const (
	defaultNodeDir  = "/var/lib/plait"
	defaultNodeHTTP = loopback + ":7413"
)

// setup is the node that `plait init` or `plait join` makes of this machine.
type setup struct {
	node         settings.Node
	noStart      bool
	isMeta, isIO bool
	kept         bool // the settings had it already
}

func (s *setup) addFlags(cmd *cobra.Command, roleHelp string) {
	flags := cmd.Flags()
	flags.StringVar(&s.node.Role, "role", "", roleHelp)
	flags.StringVar(&s.node.Name, "name", "", "what the cluster calls this machine (default its host name)")
	flags.StringVar(&s.node.Dir, "dir", defaultNodeDir, "where the node keeps its files")
	flags.StringVar(&s.node.Listen, "listen", "", "HOST:PORT (default every address, and port 7411 or the one in --meta)")
	flags.StringVar(&s.node.Advertise, "advertise", "", "HOST:PORT at which others reach the node (default found out)")
	flags.StringVar(&s.node.HTTP, "http", defaultNodeHTTP, "HOST:PORT at which the node serves metrics and health")
	flags.StringVar(&s.node.Rack, "rack", "", "a name that I/O servers which may fail together share")
	flags.StringVar(&s.node.Fast, "fast", "", "a directory on flash, for new data and checkpoints")
	flags.StringVar(&s.node.FastSize, "fast-size", "", "how much of the flash to use, such as 800GiB")
	flags.BoolVar(&s.noStart, "no-start", false, "only write the keys and the settings")
}

// fit goes by what the token allows, and by the node that the machine has already.
func (s *setup) fit(cmd *cobra.Command, allowed pb.Token_Role, has settings.Node) error {
	if s.kept = has.Role != "" && allowed != pb.Token_CLIENT; s.kept {
		for name, value := range s.node.Flags() {
			if value, _ = canonical(name, value); cmd.Flag(name).Changed && value != has.Flags()[name] {
				return fmt.Errorf("this machine has a node already, with another --%s: change or remove [node] in the settings, and run this again", name)
			}
		}
		s.node = has
	}
	if s.node.Role = cmp.Or(s.node.Role, map[pb.Token_Role]string{pb.Token_IO: "io", pb.Token_META: "meta,io"}[allowed]); s.node.Role == "none" {
		s.node.Role = ""
	}
	if err := cmp.Or(s.check(), s.checkUnused(cmd)); err != nil {
		return err
	}
	if (s.isMeta && allowed != pb.Token_META) || (s.isIO && allowed == pb.Token_CLIENT) {
		return fmt.Errorf("the token does not allow the role %s: make one with `plait token %s`", s.node.Role, map[bool]string{true: "meta", false: "io"}[s.isMeta])
	}
	return nil
}

// canonical spells a flag's value as the settings keep it.
func canonical(flag, value string) (string, error) {
	switch {
	case value == "":
	case flag == "listen" || flag == "http" || flag == "advertise":
		return settings.ListenAddress(value)
	case flag == "dir" || flag == "fast":
		return filepath.Abs(value)
	}
	return value, nil
}

// checkUnused refuses the flags of a node where there is to be none.
func (s *setup) checkUnused(cmd *cobra.Command) error {
	for name := range s.node.Flags() {
		if s.node.Role == "" && name != "name" && cmd.Flag(name).Changed {
			return fmt.Errorf("--%s is for a node, and this makes none: leave it out, or give the machine a --role", name)
		}
	}
	return nil
}

// check finds what would keep the node from starting, before anything is written.
func (s *setup) check() (err error) {
	n := &s.node
	n.Name = cmp.Or(n.Name, keys.ThisHost())
	if err := keys.CheckName(n.Name); err != nil || n.Role == "" {
		return err
	}
	if s.isMeta, s.isIO, err = parseRoles(strings.Split(n.Role, ",")); err != nil {
		return err
	}
	for flag, value := range map[string]*string{"listen": &n.Listen, "http": &n.HTTP, "advertise": &n.Advertise, "dir": &n.Dir, "fast": &n.Fast} {
		if *value, err = canonical(flag, *value); err != nil {
			return err
		}
	}
	config := node.Config{Dir: n.Dir, IO: s.isIO}
	config.Fast.Dir = n.Fast
	_, unfit := node.Check(n.Dir)
	return cmp.Or(completeFast(&config, n.FastSize), unfit)
}

// place works out where the node listens. A metadata server that is not among the cluster's is to be added to them.
func (s *setup) place(ctx context.Context, members []string) error {
	n := &s.node
	if n.Role == "" || s.kept {
		return nil
	}
	_, port, _ := net.SplitHostPort(n.Listen)
	if !s.isMeta && port == "" && slices.ContainsFunc(members, func(address string) bool {
		return strings.HasSuffix(address, fmt.Sprint(":", settings.DefaultPort)) && isHere(ctx, address)
	}) {
		return errors.New("this machine's port is a metadata server's: join with the token for those, or add --listen with another port")
	}
	if s.isMeta && n.Advertise == "" {
		own := slices.DeleteFunc(slices.Clone(members), func(address string) bool {
			return !isHere(ctx, address) || (port != "" && !strings.HasSuffix(address, ":"+port))
		})
		if len(own) > 1 {
			return fmt.Errorf("%s all lead to this machine: say which this node is with --advertise", commas(own))
		}
		if n.Advertise = commas(own); len(own) == 0 {
			conn, err := new(net.Dialer).DialContext(ctx, "udp", members[0]) // which sends nothing
			if err != nil {
				return fmt.Errorf("%w; say where others reach this machine with --advertise", err)
			}
			n.Advertise = net.JoinHostPort(conn.LocalAddr().(*net.UDPAddr).IP.String(), cmp.Or(port, fmt.Sprint(settings.DefaultPort)))
			_ = conn.Close()
		}
	}
	if _, advertised, _ := net.SplitHostPort(n.Advertise); n.Listen == "" {
		n.Listen = ":" + cmp.Or(advertised, fmt.Sprint(settings.DefaultPort))
	}
	n.Join = s.isMeta && !slices.Contains(members, n.Advertise)
	return nil
}

// isHere reports whether an address is one of this machine's.
func isHere(ctx context.Context, address string) bool {
	host, _, _ := net.SplitHostPort(address)
	ips, _ := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	own, _ := net.InterfaceAddrs()
	return slices.ContainsFunc(ips, func(ip netip.Addr) bool {
		return ip.IsLoopback() || slices.ContainsFunc(own, func(a net.Addr) bool { return a.(*net.IPNet).IP.Equal(ip.AsSlice()) })
	})
}

// start runs the node, and waits until it has its place in the cluster, if that can serve yet.
func (s *setup) start(cmd *cobra.Command, settingsPath string) error {
	ctx := cmd.Context()
	file, err := settings.Load(settingsPath)
	if err != nil {
		return err
	}
	service, err := newService(settingsPath, file)
	if err != nil || s.noStart {
		return err
	}
	done := showWaiting("Starting the node")
	if err = service.restart(ctx); err == nil {
		err = s.settleIn(ctx, service, len(file.Meta))
	}
	switch done(); {
	case errors.Is(err, errNoLeader):
		say(cmd, "Started the node, %s. It serves once the other metadata servers have joined.", service.how)
	case err != nil:
		return fmt.Errorf("%w; mend that, and then run %s", err, service.starter)
	default:
		say(cmd, "Started the node, %s.", service.how)
	}
	return nil
}

var errNoLeader = errors.New("the metadata servers have no leader")

func (s *setup) settleIn(ctx context.Context, service *service, members int) error {
	if s.isMeta && !s.node.Join && members > 1 {
		return errNoLeader
	}
	leader, err := dialMembers(ctx, service.settings)
	if err != nil {
		return cmp.Or(service.failure(), errNoLeader)
	}
	defer leader.Close()
	if s.node.Join {
		_, err = addMember(ctx, leader, s.node.Advertise)
	}
	if err != nil {
		return cmp.Or(service.failure(), err)
	}
	return service.await(ctx, (*pb.About).GetServing)
}
