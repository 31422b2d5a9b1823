package store

import (
	"errors"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
)

// sendTimeout is how long a client may take over one reply.
const sendTimeout = 60 * time.Second

// part is some of a reply's data: bytes, or else a range of a file.
type part struct {
	bytes  []byte
	file   file
	offset int64
	length int
}

// sender writes whole replies to a strand, for any number of goroutines.
type sender struct {
	socket *rpc.Socket
	raw    syscall.RawConn

	mu struct {
		sync.Mutex
		head    []byte
		pending [][]byte // to go out in one call
	}
}

func newSender(socket *rpc.Socket) (*sender, error) {
	raw, err := socket.TCP.SyscallConn()
	return &sender{socket: socket, raw: raw}, err
}

// send closes the socket if it fails, since no reply can follow a part of one.
func (s *sender) send(reply wire.Reply, sums []byte, parts []part) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer func() {
		if err != nil {
			_ = s.socket.Close()
		}
	}()
	if err := s.socket.TCP.SetWriteDeadline(time.Now().Add(sendTimeout)); err != nil {
		return err
	}
	s.mu.head = append(reply.Append(s.mu.head[:0]), sums...)
	if s.socket.Secure != nil {
		return s.sendEncrypted(parts)
	}
	s.mu.pending = append(s.mu.pending[:0], s.mu.head)
	for _, p := range parts {
		if p.file == nil {
			s.mu.pending = append(s.mu.pending, p.bytes)
			continue
		}
		if err := s.flush(unix.MSG_MORE); err != nil {
			return err
		}
		if err := s.sendFile(p); err != nil {
			return err
		}
	}
	return s.flush(0)
}

// sendEncrypted makes up with zeros, as sendFile does.
func (s *sender) sendEncrypted(parts []part) error {
	const piece = 256 << 10
	buf := wire.NewBuffer(piece)
	defer buf.Free()
	out := buf.Bytes[:0]
	out = append(out, s.mu.head...)
	for _, p := range parts {
		if p.file == nil {
			p.length = len(p.bytes)
		}
		for done := 0; done < p.length; {
			if len(out) >= piece {
				if _, err := s.socket.Secure.Write(out); err != nil {
					return err
				}
				out = out[:0]
			}
			room := out[len(out):min(len(out)+p.length-done, piece)]
			if p.file == nil {
				copy(room, p.bytes[done:])
			} else {
				n, _ := p.file.ReadAt(room, p.offset+int64(done))
				clear(room[n:])
			}
			out, done = out[:len(out)+len(room)], done+len(room)
		}
	}
	_, err := s.socket.Secure.Write(out)
	return err
}

// flush sends what is pending. With MSG_MORE it shares a packet, and a wake-up of the client, with what follows.
func (s *sender) flush(flags int) error {
	const maxVector = 1024
	rest := s.mu.pending
	defer func() {
		clear(s.mu.pending)
		s.mu.pending = s.mu.pending[:0]
	}()
	var failure error
	err := s.raw.Write(func(fd uintptr) (done bool) {
		for len(rest) > 0 {
			n, err := unix.SendmsgBuffers(int(fd), rest[:min(len(rest), maxVector)], nil, nil, flags|unix.MSG_NOSIGNAL)
			switch {
			case errors.Is(err, unix.EAGAIN):
				return false
			case err == nil:
				rest = consume(rest, n)
			case !errors.Is(err, unix.EINTR):
				failure = err
				return true
			}
		}
		return true
	})
	return errors.Join(err, failure)
}

func consume(buffers [][]byte, n int) [][]byte {
	for len(buffers) > 0 && n >= len(buffers[0]) {
		n, buffers = n-len(buffers[0]), buffers[1:]
	}
	if n > 0 {
		buffers[0] = buffers[0][n:]
	}
	return buffers
}

// sendFile makes up with zeros for what the file no longer has, or cannot read. They fail the client's
// check, and its stable read then learns why. If it was the socket that failed, so will the zeros.
func (s *sender) sendFile(p part) error {
	from := int(p.file.Fd())
	err := s.raw.Write(func(fd uintptr) (done bool) {
		for p.length > 0 {
			n, err := unix.Sendfile(int(fd), from, &p.offset, p.length)
			switch {
			case errors.Is(err, unix.EAGAIN):
				return false
			case n > 0:
				p.length -= n
			case !errors.Is(err, unix.EINTR):
				return true
			}
		}
		return true
	})
	for ; p.length > 0; p.length -= len(zeros) {
		s.mu.pending = append(s.mu.pending, zeros[:min(p.length, len(zeros))])
	}
	return err
}
