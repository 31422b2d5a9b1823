package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/durable"
	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/node"
)

const (
	unitName    = "plait.service"
	serviceUser = "plait"
)

// service runs the node of a machine's settings: under systemd where the package is installed, and else in the background.
type service struct {
	settings     string
	file         *settings.File
	systemd      bool
	how, starter string // for people
	ended        chan struct{}
}

// newService makes the node's directories, and gives them and its keys to the user that it runs as.
func newService(settingsPath string, file *settings.File) (_ *service, err error) {
	s := &service{file: file, how: "in the background, until this machine stops", starter: "`plait serve`"}
	if s.settings, err = filepath.Abs(settingsPath); err != nil {
		return nil, err
	}
	owned := []string{file.Node.Dir}
	if file.Node.Fast != "" {
		owned = append(owned, file.Node.Fast)
	}
	for _, dir := range owned {
		if err := cmp.Or(durable.MkdirAll(filepath.Dir(dir), 0o755), durable.MkdirAll(dir, 0o700)); err != nil {
			return nil, err
		}
	}
	account, unknown := user.Lookup(serviceUser)
	if _, err := os.Stat("/run/systemd/system"); err != nil || unknown != nil || s.settings != settings.DefaultPath {
		return s, nil
	}
	s.systemd, s.how, s.starter = true, "as "+unitName, "`systemctl restart plait`"
	uid, _ := strconv.Atoi(account.Uid)
	gid, _ := strconv.Atoi(account.Gid)
	keysDir := filepath.Dir(file.ServerKey)
	for _, path := range append(owned, keysDir, file.ServerKey, filepath.Join(keysDir, keys.AuthorityFile)) {
		if err := os.Lchown(path, uid, gid); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	return s, nil
}

func systemctl(ctx context.Context, args ...string) error {
	if out, err := exec.CommandContext(ctx, "systemctl", args...).CombinedOutput(); err != nil {
		return fmt.Errorf("systemctl %s: %w: %s", strings.Join(args, " "), err, bytes.TrimSpace(out))
	}
	return nil
}

// restart returns once the node answers on its port.
func (s *service) restart(ctx context.Context) (err error) {
	if s.systemd {
		err = cmp.Or(systemctl(ctx, "enable", unitName), systemctl(ctx, "restart", unitName))
	} else if err = stopNode(s.file.Node.Dir); err == nil {
		err = s.detach()
	}
	if err != nil {
		return err
	}
	return s.await(ctx, func(*pb.About) bool { return true })
}

func (s *service) log() string { return filepath.Join(s.file.Node.Dir, node.LogFile) }

func (s *service) detach() error {
	child, log, err := background(s.log(), "serve", "--config", s.settings)
	if err != nil {
		return err
	}
	if err := errors.Join(child.Start(), log.Close()); err != nil {
		return err
	}
	s.ended = make(chan struct{})
	go func() {
		_ = child.Wait() // its log says why
		close(s.ended)
	}()
	return nil
}

// failure returns the last words of a node that has stopped.
func (s *service) failure() error {
	var text []byte
	select {
	case <-s.ended:
		text, _ = os.ReadFile(s.log())
	default:
		if !s.systemd || systemctl(context.Background(), "is-active", unitName) == nil {
			return nil
		}
		text, _ = exec.Command("journalctl", "--output=cat", "--lines=1", "_SYSTEMD_UNIT="+unitName).Output()
	}
	lines := strings.Split(strings.TrimSpace(string(text)), "\n")
	return fmt.Errorf("the node has stopped: %s", strings.TrimPrefix(lines[len(lines)-1], "plait: "))
}

// await asks the node about itself until the answer is as wanted.
func (s *service) await(ctx context.Context, wanted func(*pb.About) bool) error {
	key, err := keys.Load(s.file.ServerKey)
	if err != nil {
		return err
	}
	address := s.file.Node.Listen
	if host, port, _ := net.SplitHostPort(address); host == "" {
		address = net.JoinHostPort(loopback, port)
	}
	for start := time.Now(); ; time.Sleep(100 * time.Millisecond) {
		if found := examine(ctx, address, key); found.err == nil && wanted(found.about) {
			return nil
		}
		if err := cmp.Or(ctx.Err(), s.failure()); err != nil {
			return err
		}
		if time.Since(start) > startTimeout {
			return fmt.Errorf("the node does not serve after %v: see its log", startTimeout)
		}
	}
}

// stopNode returns once no node runs in a directory.
func stopNode(dir string) error {
	pid, err := node.Running(dir)
	if err != nil || pid == 0 {
		return err
	}
	running, err := findProcess(pid)
	if err != nil {
		return err
	}
	return running.end(syscall.SIGTERM, syscall.SIGCONT)
}
