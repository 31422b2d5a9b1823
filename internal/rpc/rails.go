package rpc

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/rail"
)

const (
	// headStart is how long an address has to answer before the next is tried beside it.
	headStart = 300 * time.Millisecond
	// railTimeout replaces peerTimeout where there is another way, so that a session outlasts a rail that fails in silence.
	railTimeout = 8 * time.Second
)

// Impatient has a socket break soon after its peer falls silent.
func Impatient(socket *net.TCPConn) {
	// It would only take longer otherwise.
	_ = socket.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true, Idle: 2 * time.Second, Interval: time.Second, Count: 6})
	breakAfter(socket, railTimeout)
}

func breakAfter(socket *net.TCPConn, silence time.Duration) {
	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(silence.Milliseconds()))
		})
	}
}

// OnSpareRail reports whether the node's usual address was passed by.
func (c *Conn) OnSpareRail() bool { return c.spare }

// LeftItsRail reports whether the connection has ended while there was another way to the node.
func (c *Conn) LeftItsRail() bool { return c.railed != nil && c.ended() }

// ChangeRailsAfter has a connection that could take another rail break once the other machine acknowledges nothing for so long.
func (c *Conn) ChangeRailsAfter(silence time.Duration) {
	if c.railed != nil {
		breakAfter(c.railed, min(silence, railTimeout))
	}
}

// DialRail is Dial, on one rail.
func DialRail(ctx context.Context, on rail.Rail, key *keys.Key) (*Conn, error) {
	return dialShard(ctx, on.Remote.String(), on, key, 0)
}

// DialAny connects to a node at address or, if that is slow or fails, on any rail to its others.
func DialAny(ctx context.Context, address string, others []string, key *keys.Key) (*Conn, error) {
	return dialAny(ctx, address, others, key, 0)
}

func dialAny(ctx context.Context, address string, others []string, key *keys.Key, shard uint32) (*Conn, error) {
	if len(others) == 0 {
		return dialShard(ctx, address, rail.Rail{}, key, shard)
	}
	type outcome struct {
		conn *Conn
		err  error
	}
	links, _ := rail.Current()
	ways := slices.Concat([]rail.Rail{{}}, links.Pair(rail.Parse(others)))
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes, decided := make(chan outcome), make(chan struct{})
	defer close(decided)
	try := func(address string, on rail.Rail) {
		conn, err := dialShard(ctx, address, on, key, shard)
		select {
		case outcomes <- outcome{conn, err}:
		case <-decided:
			if err == nil {
				conn.Close()
			}
		}
	}
	go try(address, ways[0])
	var first error
	for begun, failed := 1, 0; failed < len(ways); {
		select {
		case ended := <-outcomes:
			if ended.err == nil {
				return ended.conn, nil
			}
			if failed++; first == nil {
				first = ended.err
			}
		case <-time.After(headStart):
		}
		if begun < len(ways) {
			go try(ways[begun].Remote.String(), ways[begun])
			begun++
		}
	}
	return nil, first
}

// keepToLiveLinks ends a connection to a node with several addresses as soon as its own link goes down.
func (c *Conn) keepToLiveLinks(socket *net.TCPConn) {
	links, changed := rail.Current()
	if len(links.Pair(rail.Parse(c.addresses))) < 2 {
		return
	}
	c.railed = socket
	Impatient(socket)
	go func() {
		for links.Holder(Ends(socket).Local).Up {
			select {
			case <-changed:
				links, changed = rail.Current()
			case <-c.broken:
				return
			}
		}
		c.Close()
	}()
}

type connected interface {
	LocalAddr() net.Addr
	RemoteAddr() net.Addr
}

// Ends returns a socket's rail, but for the link.
func Ends(socket connected) rail.Rail {
	local, remote := socket.LocalAddr().(*net.TCPAddr).AddrPort(), socket.RemoteAddr().(*net.TCPAddr).AddrPort()
	return rail.Rail{Local: local.Addr().Unmap(), Remote: netip.AddrPortFrom(remote.Addr().Unmap(), remote.Port())}
}

// AddressBook remembers at which other addresses each node has said that it listens.
type AddressBook struct {
	Key    *keys.Key
	others sync.Map // []string, by the address that was dialled
}

// Dial is DialAny, with what the node said last time.
func (b *AddressBook) Dial(ctx context.Context, address string) (*Conn, error) {
	return b.dialShard(ctx, address, 0)
}

func (b *AddressBook) dialShard(ctx context.Context, address string, shard uint32) (*Conn, error) {
	known, _ := b.others.Load(address)
	others, _ := known.([]string)
	conn, err := dialAny(ctx, address, others, b.Key, shard)
	if err == nil {
		b.others.Store(address, conn.addresses)
	}
	return conn, err
}
