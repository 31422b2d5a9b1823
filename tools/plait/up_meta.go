package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"slices"
	"time"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/server/meta"
)

// prepareSettings has the settings name an address for each metadata server, in the order of their numbers.
func (u *upRun) prepareSettings(ctx context.Context) error {
	s := u.state
	if _, err := os.Stat(s.config()); errors.Is(err, fs.ErrNotExist) {
		addresses, err := addFreeAddresses(ctx, nil, s.Meta)
		if err == nil {
			_, err = settings.Create(s.dir, settings.File{Meta: addresses, Copies: u.copies})
		}
		return err
	}
	file, err := settings.Load(s.config())
	if err != nil || len(file.Meta) >= s.Meta {
		return err
	}
	addresses, err := addFreeAddresses(ctx, file.Meta, s.Meta)
	if err != nil {
		return err
	}
	return settings.SetMeta(s.config(), addresses)
}

// addFreeAddresses picks ports below those that the kernel hands out, so that they are still free next time.
func addFreeAddresses(ctx context.Context, addresses []string, total int) ([]string, error) {
	for tries := 0; len(addresses) < total; tries++ {
		if tries == 100 {
			return nil, errors.New("cannot listen on a loopback port: bring the interface lo up")
		}
		address := fmt.Sprintf("%s:%d", loopback, 20000+rand.N(12000))
		if listener, err := rpc.Listen(ctx, address); err == nil && listener.Close() == nil && !slices.Contains(addresses, address) {
			addresses = append(addresses, address)
		}
	}
	return addresses, nil
}

// startMembers starts the metadata servers that hold metadata, and then adds those that the cluster lacks.
func (u *upRun) startMembers(ctx context.Context, file *settings.File) error {
	s, names, addresses := u.state, u.state.metaNodes(), file.Meta
	_, err := os.Stat(file.Mark())
	formatted := err == nil
	start := func(i int) error {
		return u.startNode(ctx, names[i], "meta", "--listen", addresses[i], fmt.Sprintf("--join=%t", formatted))
	}
	var blank []int
	for i, name := range names {
		if formatted && meta.Blank(s.path(name)) {
			blank = append(blank, i)
		} else if err := start(i); err != nil {
			return err
		}
	}
	if len(blank) == len(names) {
		return fmt.Errorf("%s is missing or empty, and the cluster keeps its metadata there: put it back, or use `plait meta restore`", s.path(names[0]))
	}
	leader, err := dialMembers(ctx, s.config())
	if err != nil {
		if len(blank) > 0 {
			err = fmt.Errorf("%w; %s is missing or empty: put it back, or use `plait meta restore`", err, s.path(names[blank[0]]))
		}
		return err
	}
	defer leader.Close()
	members, err := listMembers(ctx, leader)
	if err != nil {
		return err
	}
	for i, name := range names {
		index := slices.IndexFunc(members, func(m metaMember) bool { return m.Address == addresses[i] || m.Name == name })
		if index >= 0 && slices.Contains(blank, i) {
			u.started = nil // the cure needs them
			return fmt.Errorf("%s is missing or empty, and is a member's: put it back, or run `plait meta remove %s --config %s` and then this again",
				s.path(name), name, s.config())
		}
		if index < 0 && !slices.Contains(u.removed, name) {
			// One that was removed may not know it yet. It finds out as it starts.
			if err := s.stopNode(name); err != nil {
				return err
			}
			if err := start(i); err != nil {
				return err
			}
		}
		if !slices.Contains(u.removed, name) && (index < 0 || members[index].Role == "learner") {
			if _, err := addMember(ctx, leader, addresses[i]); err != nil {
				return err
			}
		}
	}
	return u.awaitMembers(ctx, leader)
}

// awaitMembers waits for the leader to hear from those that were started.
func (u *upRun) awaitMembers(ctx context.Context, leader *rpc.Link) error {
	for start := time.Now(); ; time.Sleep(20 * time.Millisecond) {
		members, err := listMembers(ctx, leader)
		index := slices.IndexFunc(members, func(m metaMember) bool { return !m.Up && slices.Contains(u.started, m.Name) })
		if err != nil || index < 0 {
			return err
		}
		if time.Since(start) > connectTimeout {
			return fmt.Errorf("%s does not answer: see its log in %s", members[index].Name, u.stateDir)
		}
	}
}
