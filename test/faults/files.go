package faults

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"syscall"
	"time"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/test/faults/history"
	"github.com/plaitfs/plait/test/faults/workload"
)

// keptFile is a file that nobody writes any more.
type keptFile struct {
	workload.File
	inode   uint64
	content []byte
}

// roundFiles has narrow files too, which stay usable while some server is away.
func roundFiles(dir string, servers int) []workload.File {
	return []workload.File{
		{Path: dir + "/shared", Habit: workload.Shared, Cells: 32, StripeSize: 4 << 10, Width: servers},
		{Path: dir + "/shared-cut", Habit: workload.Shared, Cells: 24, StripeSize: 8 << 10, Width: 2, Truncated: true},
		{Path: dir + "/owned", Habit: workload.Owned, Cells: 48, StripeSize: 8 << 10, Width: 2, Truncated: true},
		{Path: dir + "/watched-1", Habit: workload.Watched, Cells: 8, StripeSize: 4 << 10, Width: 1},
		{Path: dir + "/watched-2", Habit: workload.Watched, Cells: 8, StripeSize: 4 << 10, Width: 1},
		{Path: dir + "/watched-3", Habit: workload.Watched, Cells: 8, StripeSize: 4 << 10, Width: 1},
		{Path: dir + "/resting-1", Habit: workload.Resting, Cells: 96, StripeSize: 16 << 10, Width: servers},
		{Path: dir + "/resting-2", Habit: workload.Resting, Cells: 32, StripeSize: 4 << 10, Width: 1, Phase: 7 * time.Second},
	}
}

// withClient runs work in a fresh session, which has nothing cached.
func (r *run) withClient(work func(context.Context, *client.Client) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), r.Patience)
	defer cancel()
	c, err := client.Connect(ctx, client.Config{File: r.bed.Settings()})
	if err != nil {
		return err
	}
	return errors.Join(work(ctx, c), c.Close(ctx))
}

func create(ctx context.Context, c *client.Client, f workload.File, content []byte) error {
	file, err := c.Create(ctx, f.Path)
	if err != nil {
		return err
	}
	if err := errors.Join(file.Close(), c.SetLayout(ctx, f.Path, client.Layout{StripeSize: int64(f.StripeSize), Width: f.Width})); err != nil {
		return err
	}
	if file, err = c.OpenFile(ctx, f.Path, os.O_WRONLY, 0); err != nil {
		return err
	}
	_, err = file.Write(content)
	return errors.Join(err, file.Sync(), file.Close())
}

func inodeOf(info fs.FileInfo) uint64 { return info.Sys().(client.Attr).Inode }

// keep reads a file, and syncs it so that no later loss of power may change it.
func keep(ctx context.Context, c *client.Client, f workload.File) (keptFile, error) {
	file, err := c.Open(ctx, f.Path)
	if err != nil {
		return keptFile{}, err
	}
	info, err := file.Stat()
	if err != nil {
		return keptFile{}, errors.Join(err, file.Close())
	}
	content, err := io.ReadAll(io.NewSectionReader(file, 0, info.Size()))
	if errors.Is(err, syscall.EIO) {
		err = &history.Violation{Reason: fmt.Sprintf("a fresh client cannot read %s: %v", f.Path, err)}
	}
	return keptFile{File: f, inode: inodeOf(info), content: content}, errors.Join(err, file.Sync(), file.Close())
}

// survey adds to a history what a fresh client finds of every cell and name.
func (r *run) survey(ctx context.Context, c *client.Client, plan workload.Plan, h *history.History) (kept []keptFile, err error) {
	add := func(call history.Call, begin time.Duration) {
		call.Client, call.Span = "fresh client", history.Span{Begin: begin, End: r.now()}
		h.Calls = append(h.Calls, &call)
	}
	for _, f := range plan.Files {
		begin := r.now()
		k, err := keep(ctx, c, f)
		if err != nil {
			return nil, err
		}
		padded := make([]byte, f.Cells*workload.CellSize)
		if copy(padded, k.content) < len(k.content) {
			return nil, &history.Violation{Reason: fmt.Sprintf("%s has grown to %d bytes", f.Path, len(k.content))}
		}
		add(history.Call{Kind: history.Read, Path: f.Path, Cells: workload.Decode(padded, f.Path, 0)}, begin)
		kept = append(kept, k)
	}
	for _, dir := range plan.Dirs {
		for name := 1; name <= history.Names; name++ {
			call, begin := history.Call{Kind: history.Stat, Path: dir, From: name}, r.now()
			if info, err := c.Stat(ctx, workload.Name(dir, name)); err != nil {
				call.Errno = client.Errno(err)
			} else {
				call.Inode = inodeOf(info)
			}
			add(call, begin)
		}
	}
	return kept, nil
}

// retire removes the last round's files, once they have come through this round's faults unchanged.
func (r *run) retire(ctx context.Context, c *client.Client) error {
	return each(r.kept, func(before keptFile) error {
		if before.Habit == workload.Archived {
			return nil
		}
		now, err := keep(ctx, c, before.File)
		if err != nil {
			return err
		}
		if !bytes.Equal(now.content, before.content) {
			return differs(before.Path, now.content, before.content)
		}
		return c.Remove(ctx, before.Path)
	})
}
