package daemon

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
)

const (
	controlVersion = 1
	controlTimeout = 15 * time.Second
	maxRequest     = 4 << 10
	maxCallers     = 64
)

// ErrNoDaemon says that the process behind a mount has died.
var ErrNoDaemon = errors.New("has no daemon")

// Stats is what a mount reports of itself.
type Stats struct {
	FrontEnd         string `json:"front_end"` // "kernel" or "fuse"
	PID              int    `json:"pid"`
	Policy           string `json:"policy"`
	StrandsPerServer int    `json:"strands_per_server"`
	// MetadataRequests leaves out those that only keep the session.
	MetadataRequests uint64              `json:"metadata_requests"`
	Journal          client.JournalStats `json:"journal"`
	Encrypted        bool                `json:"encrypted"`
	Activity
}

// A control connection carries one request and one reply, in JSON.
type controlRequest struct {
	Version int            `json:"version"`
	Inode   uint64         `json:"inode,omitempty"` // whose layout is wanted; 0 asks for the stats
	Set     *client.Layout `json:"set,omitempty"`
	Mark    *client.Mark   `json:"mark,omitempty"` // in place of either
}

type controlReply struct {
	Error  string        `json:"error,omitempty"`
	Stats  Stats         `json:"stats"`
	Layout client.Layout `json:"layout"`
}

// Control answers commands about one mount.
type Control struct {
	Client   *client.Client // nil for a horizontal mount
	Mount    Mount
	FrontEnd FrontEnd
	Name     string // of the front end
}

// Listen opens the mount's control socket to every user, and answers on it until the result is closed.
func (c *Control) Listen() (io.Closer, error) {
	mounted, _, err := FindAny(c.Mount.Dir)
	if err == nil {
		_, err = RunDir()
	}
	if err != nil {
		return nil, err
	}
	_ = os.Remove(mounted.socket()) // of an earlier mount with this device number
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: mounted.socket()})
	if err != nil {
		return nil, err
	}
	listener.SetUnlinkOnClose(false) // by then the name may belong to a later mount
	if err := os.Chmod(mounted.socket(), 0o666); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	go func() {
		for callers := make(chan struct{}, maxCallers); ; {
			conn, err := listener.AcceptUnix()
			if errors.Is(err, net.ErrClosed) {
				return
			}
			if err != nil {
				time.Sleep(100 * time.Millisecond)
				continue
			}
			callers <- struct{}{}
			go func() {
				c.serve(conn)
				<-callers
			}()
		}
	}()
	return listener, nil
}

func (c *Control) serve(conn *net.UnixConn) {
	defer func() { _ = conn.Close() }()
	ctx, cancel := context.WithTimeout(context.Background(), controlTimeout-time.Second)
	defer cancel()
	var request controlRequest
	var reply controlReply
	caller, err := peer(conn)
	if err == nil {
		err = errors.Join(conn.SetDeadline(time.Now().Add(controlTimeout)), json.NewDecoder(io.LimitReader(conn, maxRequest)).Decode(&request))
	}
	if err == nil {
		reply, err = c.answer(ctx, caller.Uid, request)
	}
	if errors.Is(err, context.DeadlineExceeded) {
		err = errors.New("a server does not answer: see `plait status`")
	}
	if err != nil {
		reply.Error = err.Error()
	}
	_ = json.NewEncoder(conn).Encode(reply)
}

func (c *Control) answer(ctx context.Context, uid uint32, request controlRequest) (reply controlReply, err error) {
	switch daemonUID := uint32(os.Geteuid()); {
	case request.Version != controlVersion:
		return reply, errors.New("another version of plait serves this mount: use that one, or mount again")
	case uid != 0 && daemonUID != 0 && uid != daemonUID:
		return reply, errors.New("the mount belongs to another user")
	case request.Mark != nil && c.Client != nil:
		return reply, c.Client.Inodes().Mark(ctx, uid, *request.Mark)
	case request.Inode == 0 && request.Mark == nil:
		reply.Stats = Stats{FrontEnd: c.Name, PID: os.Getpid(), Policy: c.Mount.Policy.String(), StrandsPerServer: c.Mount.Strands}
		if c.Client != nil {
			reply.Stats.MetadataRequests, reply.Stats.Journal = c.Client.MetadataRequests(), c.Client.JournalStats()
			reply.Stats.Encrypted = c.Client.Config().Encrypt
		}
		reply.Stats.Activity, err = c.FrontEnd.Activity()
		return reply, err
	case c.Client == nil:
		return reply, errors.New("a horizontal mount has no layouts or jobs")
	case request.Set != nil:
		if err := c.setLayout(ctx, uid, request.Inode, *request.Set); err != nil {
			return reply, err
		}
	}
	reply.Layout, err = c.Client.Inodes().Layout(ctx, request.Inode)
	return reply, err
}

func (c *Control) setLayout(ctx context.Context, uid uint32, inode uint64, layout client.Layout) error {
	attr, err := c.Client.Inodes().GetAttr(ctx, inode)
	switch {
	case err != nil:
		return err
	case c.Mount.Flags&unix.MS_RDONLY != 0:
		return errors.New("the mount is read-only: use one that is not")
	case uid != 0 && uid != attr.UID:
		return errors.New("only its owner and root may set a layout")
	}
	return c.Client.Inodes().SetLayout(ctx, inode, layout)
}

func peer(conn *net.UnixConn) (cred *unix.Ucred, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	controlErr := raw.Control(func(fd uintptr) { cred, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	return cred, errors.Join(controlErr, err)
}

func (m Mounted) noDaemon() error {
	return fmt.Errorf("the mount at %s %w: mount it again", m.Dir, ErrNoDaemon)
}

// dying reports whether a process was killed. It keeps its sockets for as long as one of its threads waits in the kernel.
func dying(pid int) bool {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	return bytes.HasPrefix(stat[bytes.LastIndexByte(stat, ')')+1:], []byte(" Z"))
}

func (m Mounted) dial() (*net.UnixConn, *unix.Ucred, error) {
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: m.socket()})
	if errors.Is(err, unix.ECONNREFUSED) || errors.Is(err, unix.ENOENT) {
		return nil, nil, m.noDaemon()
	}
	if err != nil {
		return nil, nil, err
	}
	daemon, err := peer(conn)
	if err == nil && int(daemon.Uid) != m.Owner {
		err = fmt.Errorf("%s is not served by the mount's owner: remove it, and mount again", m.socket())
	}
	if err == nil && dying(int(daemon.Pid)) {
		err = m.noDaemon()
	}
	if err != nil {
		return nil, nil, errors.Join(err, conn.Close())
	}
	return conn, daemon, nil
}

// PID returns the process id of the mount's daemon.
func (m Mounted) PID() (int, error) {
	conn, daemon, err := m.dial()
	if err != nil {
		return 0, err
	}
	return int(daemon.Pid), conn.Close()
}

func (m Mounted) ask(request controlRequest) (reply controlReply, err error) {
	conn, _, err := m.dial()
	if err != nil {
		return reply, err
	}
	defer func() { _ = conn.Close() }()
	request.Version = controlVersion
	err = errors.Join(conn.SetDeadline(time.Now().Add(controlTimeout)), json.NewEncoder(conn).Encode(request))
	if err == nil {
		err = json.NewDecoder(conn).Decode(&reply)
	}
	if err != nil {
		return reply, fmt.Errorf("the daemon of %s does not answer: %w", m.Dir, err)
	}
	if reply.Error != "" {
		return reply, errors.New(reply.Error)
	}
	return reply, nil
}

// Stats asks the mount's daemon what it has done.
func (m Mounted) Stats() (Stats, error) {
	reply, err := m.ask(controlRequest{})
	return reply.Stats, err
}

// Layout returns the layout of an inode on the mount, after setting it if set is not nil.
func (m Mounted) Layout(inode uint64, set *client.Layout) (client.Layout, error) {
	reply, err := m.ask(controlRequest{Inode: inode, Set: set})
	return reply.Layout, err
}

// Mark has the mount's daemon take a step of a checkpoint for this process's user, who so needs no key.
func (m Mounted) Mark(mark client.Mark) error {
	_, err := m.ask(controlRequest{Mark: &mark})
	return err
}
