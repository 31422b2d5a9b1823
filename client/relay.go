package client

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/rpc"
)

const (
	relayBuffer    = 256 << 10
	reviewInterval = 2 * time.Second
)

// Socket is a strand whose descriptor can be handed on.
type Socket interface {
	net.Conn
	syscall.Conn
}

// relay returns one end of a pair of sockets, and joins the other to an encrypted strand until either ends, or that must change rails.
func (c *Client) relay(strand *rpc.Socket, server uint32, slot int) (Socket, error) {
	theirs, ours, err := socketPair()
	if err != nil {
		return nil, errors.Join(err, strand.Close())
	}
	ctx, end := context.WithCancel(c.lifetime)
	carry := func(to io.Writer, from io.Reader) {
		defer end()
		_, _ = io.CopyBuffer(struct{ io.Writer }{to}, struct{ io.Reader }{from}, make([]byte, relayBuffer)) // the other end sees that it broke
	}
	go carry(ours, strand.Secure)
	go carry(strand.Secure, ours)
	go func() {
		for way := rpc.Ends(strand.TCP); ctx.Err() == nil && !c.servers.pool.Misplaced(server, slot, way.Local, way.Remote.Addr()); {
			_ = await.Time(ctx, reviewInterval)
		}
		_, _ = ours.Close(), strand.Close()
	}()
	return theirs, nil
}

func socketPair() (a, b *net.UnixConn, err error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, err
	}
	var ends [2]*net.UnixConn
	for i, fd := range fds {
		file := os.NewFile(uintptr(fd), "strand")
		conn, failure := net.FileConn(file)
		ends[i], _ = conn.(*net.UnixConn)
		err = errors.Join(err, failure, file.Close())
	}
	for _, end := range ends {
		if end != nil && err != nil {
			_ = end.Close()
		}
	}
	return ends[0], ends[1], err
}
