package client_test

import (
	"bufio"
	"io"
	"net"
	"sync"
	"testing"

	"github.com/plaitfs/plait/internal/wire"
)

// meddler sees each reply on a strand, and may change it. If it returns false, the strand breaks in its place.
type meddler func(reply *wire.Reply, payload []byte) bool

// proxy stands between a node and everyone else.
type proxy struct {
	address string

	mu      sync.Mutex
	target  string
	meddle  meddler
	muted   bool // control replies are dropped
	sockets []net.Conn
}

func newProxy(t *testing.T) *proxy {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	p := &proxy{address: listener.Addr().String()}
	t.Cleanup(func() {
		_ = listener.Close()
		p.pointAt("")
	})
	go func() {
		for {
			socket, err := listener.Accept()
			if err != nil {
				return
			}
			go p.relay(socket)
		}
	}()
	return p
}

func (p *proxy) with(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
}

func (p *proxy) pointAt(target string) {
	p.with(func() { p.target = target })
	p.cut()
}

func (p *proxy) meddleWith(m meddler) { p.with(func() { p.meddle = m }) }
func (p *proxy) mute()                { p.with(func() { p.muted = true }) }

// cut breaks every connection, and lets new ones through.
func (p *proxy) cut() {
	p.with(func() {
		for _, socket := range p.sockets {
			_ = socket.Close()
		}
		p.sockets, p.muted = nil, false
	})
}

func (p *proxy) relay(near net.Conn) {
	defer near.Close()
	var far net.Conn
	p.with(func() {
		if p.target != "" {
			if far, _ = net.Dial("tcp", p.target); far != nil {
				p.sockets = append(p.sockets, near, far)
			}
		}
	})
	if far == nil {
		return
	}
	defer far.Close()
	go func() {
		_, _ = io.Copy(far, near)
		_ = far.Close()
	}()
	replies := bufio.NewReader(far)
	if first, err := replies.Peek(1); err == nil && first[0] == byte(wire.OpHello) {
		p.relayStrand(near, replies)
		return
	}
	for buf := make([]byte, 32<<10); ; {
		n, err := replies.Read(buf)
		p.with(func() {
			if p.muted {
				n = 0
			}
		})
		if _, failed := near.Write(buf[:n]); err != nil || failed != nil {
			return
		}
	}
}

func (p *proxy) relayStrand(near net.Conn, replies io.Reader) {
	hello, err := wire.ReadFrame(io.TeeReader(replies, near), wire.MaxHello)
	if err == nil {
		_, err = io.CopyN(near, replies, int64(hello.Length))
	}
	for err == nil {
		var reply wire.Reply
		if reply, err = wire.ReadReply(replies); err != nil {
			return
		}
		payload := make([]byte, reply.Payload)
		_, err = io.ReadFull(replies, payload)
		var meddle meddler
		p.with(func() { meddle = p.meddle })
		if err != nil || (meddle != nil && !meddle(&reply, payload)) {
			return
		}
		_, err = near.Write(append(reply.Append(nil), payload...))
	}
}
