package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/release"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// examined is what a node has said of itself.
type examined struct {
	address string
	about   *pb.About
	skew    time.Duration // the least by which its clock differs
	err     error
}

func (f *findings) cluster(ctx context.Context, settingsPath string, file *settings.File) {
	_, key, err := loadMembers(settingsPath)
	if err != nil {
		f.failWith("key", err)
		return
	}
	if left, detail := time.Until(key.Expires()), fmt.Sprintf("%s's, valid until %s", key.Credential().Name, key.Expires().Format(time.DateOnly)); left < key.Credential().Lifetime()/2 {
		f.warn("key", detail+", and not being renewed", "let this user write its directory, and see the metadata servers' logs")
	} else {
		f.ok("key", detail)
	}
	addresses := slices.Clone(file.Meta)
	status, problem := assess(ctx, settingsPath)
	for _, server := range status.Servers {
		if server.Address != "" && server.Duty != "drained" && !slices.Contains(addresses, server.Address) {
			addresses = append(addresses, server.Address)
		}
	}
	nodes := make([]examined, len(addresses))
	var group errgroup.Group
	group.SetLimit(asksAtOnce)
	for i, address := range addresses {
		group.Go(func() error {
			nodes[i] = examine(ctx, address, key)
			return nil
		})
	}
	_ = group.Wait()
	if f.nodes(nodes); problem != nil {
		f.failWith("cluster", problem)
	} else {
		f.ok("cluster", status.verdict())
	}
}

func examine(ctx context.Context, address string, key *keys.Key) examined {
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	conn, err := rpc.Dial(ctx, address, key)
	if err != nil {
		return examined{address: address, err: err}
	}
	defer conn.Close()
	asked := time.Now()
	about, err := rpc.Call(ctx, conn, wire.About, &pb.Empty{})
	theirs := time.Unix(0, about.GetTime())
	return examined{address, about, max(asked.Sub(theirs), time.Until(theirs), 0), err}
}

func (f *findings) nodes(nodes []examined) {
	answered, worst := 0, examined{}
	for _, n := range nodes {
		switch {
		case errors.Is(n.err, wire.Refused):
			f.failWith("ports", n.err)
		case n.err != nil:
			f.fail("ports", fmt.Sprintf("%s: %v", n.address, n.err), "start that node, and open its TCP port in each firewall on the way")
		default:
			if answered++; n.skew >= worst.skew {
				worst = n
			}
			if n.about.Version != release.Version() {
				f.warn("versions", fmt.Sprintf("%s runs %s, and this is %s", n.address, n.about.Version, release.Version()), "they work together; finish the upgrade")
			}
		}
	}
	if answered == len(nodes) {
		f.ok("ports", "every server answers, at "+counted(answered, "port"))
	}
	if worst.skew > skewWarning {
		f.warn("clocks", fmt.Sprintf("%s is %v from this machine's", worst.address, worst.skew.Round(time.Millisecond)), "run chrony or systemd-timesyncd on both")
	} else if answered > 0 {
		f.ok("clocks", fmt.Sprint("within ", skewWarning, " of this machine's"))
	}
}
