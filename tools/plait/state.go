package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/durable"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/server/node"
)

const (
	stateFile    = "up.json"
	stateVersion = 1
)

// state is the directory of a cluster on one machine, locked for one command.
type state struct {
	dir  string
	lock *os.File

	Version int      `json:"version"`
	Meta    int      `json:"meta"`
	IO      int      `json:"io"`
	Mounts  [][]byte `json:"mounts"` // a path need not be UTF-8

	ClientTimeout string `json:"client_timeout,omitempty"`
	FastSize      *int64 `json:"fast_size,omitempty"` // of each I/O server; 0 once it is given up
}

// openState locks and reads a directory that `plait up` made, or an empty one.
func openState(dir string) (_ *state, err error) {
	s := &state{Version: stateVersion, Meta: 1}
	if s.dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	if s.lock, err = os.OpenFile(s.dir, os.O_RDONLY|syscall.O_DIRECTORY, 0); err != nil {
		return nil, fmt.Errorf("no cluster is kept there: %w; name its directory with --state", err)
	}
	if err := unix.Flock(int(s.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		s.close()
		return nil, fmt.Errorf("%s is in use by another `plait up` or `plait down`: wait for it to end", dir)
	}
	if err := s.read(); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (s *state) read() error {
	text, err := os.ReadFile(s.path(stateFile))
	if errors.Is(err, fs.ErrNotExist) {
		if names, _ := s.lock.Readdirnames(3); slices.ContainsFunc(names, func(name string) bool {
			return name != "lost+found" && name != stateFile+durable.TempSuffix
		}) {
			return fmt.Errorf("%s holds files that `plait up` did not make: name an empty directory with --state", s.dir)
		}
		return nil
	}
	if err != nil {
		return err
	}
	err = json.Unmarshal(text, s)
	if s.Version > stateVersion {
		return fmt.Errorf("%s has format version %d, which is newer than this plait's %d: upgrade plait", s.dir, s.Version, stateVersion)
	}
	if err != nil || s.IO < 0 || s.IO > maxLocalServers || checkMembers(s.Meta) != nil {
		return fmt.Errorf(`%s is damaged: write {"version": 1, "meta": M, "io": N} in it, with the numbers of its servers`, s.path(stateFile))
	}
	return nil
}

func (s *state) save() error {
	text, err := json.Marshal(s)
	if err != nil {
		return err
	}
	return durable.WriteFile(s.path(stateFile), append(text, '\n'), 0o644)
}

func (s *state) close()                  { _ = s.lock.Close() }
func (s *state) path(name string) string { return filepath.Join(s.dir, name) }
func (s *state) config() string          { return s.path(settings.FileName) }

func (s *state) ioNodes() []string   { return numbered("io", s.IO) }
func (s *state) metaNodes() []string { return numbered("meta", s.Meta) }
func (s *state) nodes() []string     { return append(s.ioNodes(), s.metaNodes()...) }

func numbered(role string, count int) []string {
	names := make([]string, count)
	for i := range names {
		names[i] = fmt.Sprintf("%s%d", role, i+1)
	}
	return names
}

func (s *state) anyRuns(names []string) bool {
	return slices.ContainsFunc(names, func(name string) bool {
		pid, _ := node.Running(s.path(name))
		return pid != 0
	})
}

func (s *state) stopNode(name string) error { return stopNode(s.path(name)) }
