package meta

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

// inspectedAtOnce bounds the files of one request to an I/O server.
const inspectedAtOnce = 256

// stock is what I/O servers hold, by inode and server.
type stock map[uint64]map[uint32][]*pb.Holding

// checkData holds layouts against segments, and segments against layouts. Both change meanwhile, so whatever does not
// fit is only a suspect.
func (e *examination) checkData(ctx context.Context) error {
	suspects, silent := map[uint64][]uint32{}, map[uint32]error{} // the servers are those that hold what they should not
	for _, view := range e.whole.Shards() {
		for page := view.Inodes(0, inspectedAtOnce); len(page) > 0 && ctx.Err() == nil; page = view.Inodes(page[len(page)-1].Attr.Inode+1, inspectedAtOnce) {
			held := e.inspect(ctx, page, nil, silent)
			for _, inode := range page {
				if number := inode.Attr.Inode; shortfall(view, inode, held[number], silent) != "" {
					suspects[number] = nil
				}
			}
		}
	}
	for _, server := range e.nodes.Servers() {
		if server.Duty == pb.Duty_DRAINED && server.Away {
			continue
		}
		if err := e.takeInventory(ctx, server.Id, suspects); err != nil {
			silent[server.Id] = err
		}
	}
	for numbers := range slices.Chunk(slices.Sorted(maps.Keys(suspects)), inspectedAtOnce) {
		if err := e.confirm(ctx, numbers, suspects, silent); err != nil {
			return err
		}
	}
	for _, id := range slices.Sorted(maps.Keys(silent)) {
		e.note(namespace.Finding{Text: fmt.Sprintf("I/O server %d was not checked (%v): start it, or remove it", id, silent[id])})
	}
	return ctx.Err()
}

// inspect asks the servers that the layouts name, and others, about some files.
func (e *examination) inspect(ctx context.Context, inodes []*pb.Inode, others map[uint64][]uint32, silent map[uint32]error) stock {
	asked := map[uint32][]uint64{}
	for _, inode := range inodes {
		number := inode.Attr.Inode
		for _, id := range slices.Compact(slices.Sorted(slices.Values(append(layout.Servers(inode.Layout), others[number]...)))) {
			if silent[id] == nil {
				asked[id] = append(asked[id], number)
			}
		}
	}
	var mu sync.Mutex
	var group errgroup.Group
	group.SetLimit(64)
	held := stock{}
	for id, numbers := range asked {
		group.Go(func() error {
			reply, err := e.nodes.Send(ctx, &pb.Order{Server: id, Inspect: numbers})
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				silent[id] = err
			}
			for _, holding := range reply.GetHoldings() {
				if held[holding.Inode] == nil {
					held[holding.Inode] = map[uint32][]*pb.Holding{}
				}
				held[holding.Inode][id] = append(held[holding.Inode][id], holding)
			}
			return nil
		})
	}
	_ = group.Wait()
	return held
}

func (e *examination) takeInventory(ctx context.Context, server uint32, suspects map[uint64][]uint32) error {
	for next := (&pb.Inventory{}); next.Bucket < wire.Buckets; {
		reply, err := e.nodes.Send(ctx, &pb.Order{Server: server, Inventory: next})
		if err != nil {
			return err
		}
		for _, holding := range reply.Holdings {
			e.totals.Datafiles++
			if stray(e.whole, server, holding) && !slices.Contains(suspects[holding.Inode], server) {
				suspects[holding.Inode] = append(suspects[holding.Inode], server)
			}
		}
		next = cmp.Or(reply.Next, &pb.Inventory{Bucket: wire.Buckets})
	}
	return nil
}

// stray reports whether a server holds what no layout gives it, and no order is on its way to take.
func stray(whole namespace.Whole, server uint32, holding *pb.Holding) bool {
	l := whole.Inode(holding.Inode).GetLayout()
	if datafiles := l.GetDatafiles(); int(holding.Datafile) < len(datafiles) && slices.Contains(layout.Holders(datafiles[holding.Datafile]), server) {
		return false
	}
	view := whole.Of(holding.Inode)
	return !l.GetDoubtful() && !view.Owes(server, holding.Inode) && view.Truncation(holding.Inode) == nil
}

// shortfall says what the servers lack of a file, if anything. One that is being changed need only have its recorded segments.
func shortfall(view *namespace.View, inode *pb.Inode, held map[uint32][]*pb.Holding, silent map[uint32]error) string {
	l, number := inode.Layout, inode.Attr.Inode
	if l == nil || inode.Small || l.Doubtful || view.Truncation(number) != nil { // a small file's layout is left by an unfolding that did not end
		return ""
	}
	if l.Bereft && inode.Attr.Links > 0 {
		return "it was removed after the backup that was restored: put it back from a snapshot, or remove it"
	}
	expected := !l.Dirty && !l.Bereft && inode.Attr.Blocks > 0
	for index, d := range l.Datafiles {
		var sizes []uint64
		for _, server := range d.Servers {
			holding := &pb.Holding{}
			if i := slices.IndexFunc(held[server], func(h *pb.Holding) bool { return int(h.Datafile) == index }); i >= 0 {
				holding, expected = held[server][i], false
			}
			switch {
			case server == layout.Nobody:
				return fmt.Sprintf("datafile %d has no current copy: put the file back from elsewhere, or remove it", index)
			case holding.Missing > 0:
				return fmt.Sprintf("I/O server %d lacks segments of datafile %d: run `plait scrub`", server, index)
			case silent[server] != nil || d.LostAt != 0:
				expected = false
			}
			if silent[server] == nil {
				sizes = append(sizes, holding.Bytes)
			}
		}
		if !l.Dirty && len(slices.Compact(sizes)) > 1 {
			return fmt.Sprintf("the copies of datafile %d differ in size: copy the file, and remove it", index)
		}
	}
	if expected {
		return "it has blocks, and no I/O server holds any: put the file back from elsewhere, or remove it"
	}
	return ""
}

// confirm asks about suspects again, between two more instants. Only those that are the same at both can be judged.
func (e *examination) confirm(ctx context.Context, numbers []uint64, holders map[uint64][]uint32, silent map[uint32]error) error {
	return e.atOneInstant(ctx, func(before namespace.Whole) error {
		var inodes []*pb.Inode
		for _, number := range numbers {
			inodes = append(inodes, cmp.Or(before.Inode(number), &pb.Inode{Attr: &pb.Attr{Inode: number}}))
		}
		held := e.inspect(ctx, inodes, holders, silent)
		return e.atOneInstant(ctx, func(after namespace.Whole) error {
			for _, inode := range inodes {
				number := inode.Attr.Inode
				if !proto.Equal(before.Inode(number), after.Inode(number)) {
					continue
				}
				text := shortfall(before.Of(number), inode, held[number], silent)
				if text != "" {
					e.note(namespace.Finding{Inode: number, Text: text})
				}
				strays := slices.DeleteFunc(slices.Sorted(maps.Keys(held[number])), func(server uint32) bool {
					return !slices.ContainsFunc(held[number][server], func(h *pb.Holding) bool { return stray(before, server, h) && stray(after, server, h) })
				})
				if inode.Layout != nil {
					for _, server := range strays {
						e.noteExtra(number, server, text == "" && superfluous(inode.Layout, held[number], server))
					}
				} else if len(strays) > 0 {
					e.noteFileless(ctx, number, strays)
				}
			}
			return nil
		})
	})
}

// superfluous reports whether a clean file's own servers were all seen to have each datafile that this one holds.
func superfluous(l *pb.Layout, held map[uint32][]*pb.Holding, server uint32) bool {
	if l.Dirty || layout.ConditionOf(l) != layout.Whole {
		return false
	}
	for _, extra := range held[server] {
		if int(extra.Datafile) >= len(l.Datafiles) {
			return false
		}
		for _, own := range l.Datafiles[extra.Datafile].Servers {
			if !slices.ContainsFunc(held[own], func(h *pb.Holding) bool { return h.Datafile == extra.Datafile && h.Missing == 0 }) {
				return false
			}
		}
	}
	return true
}

func (e *examination) noteExtra(number uint64, server uint32, superfluous bool) {
	finding := namespace.Finding{Inode: number, Text: fmt.Sprintf("I/O server %d holds a part that its layout does not give it", server)}
	if superfluous {
		finding.Mend = &record.Mend{Inode: number, Kind: &record.Mend_Disown{Disown: server}}
	} else {
		finding.Text += ", and that may be the only one: check the file, and then move the part out of the server's directory"
	}
	e.note(finding)
}

func (e *examination) noteFileless(ctx context.Context, number uint64, servers []uint32) {
	finding := namespace.Finding{Inode: number, Text: fmt.Sprintf("no file has the data on I/O servers %v", servers)}
	var newest *pb.Layout
	for _, server := range servers {
		reply, _ := e.nodes.Send(ctx, &pb.Order{Server: server, Recollect: number})
		if known := reply.GetRecollection().GetLayout(); known.GetGeneration() > newest.GetGeneration() {
			newest = known
		}
	}
	switch shard := wire.ShardOf(number); {
	case shard >= e.shardCount():
		finding.Text += fmt.Sprintf(", and there is no shard %d to make one on: use `plait shard add`", shard)
	case newest == nil:
		finding.Text += ", which do not know how it was striped: move it out of their directories"
	default:
		finding.Mend = &record.Mend{Inode: number, Kind: &record.Mend_Adopt{Adopt: newest}}
	}
	e.note(finding)
}
