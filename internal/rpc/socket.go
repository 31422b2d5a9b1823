package rpc

import (
	"crypto/tls"
	"net"
)

// Socket is a strand's connection.
type Socket struct {
	TCP    *net.TCPConn
	Secure *tls.Conn // nil if the strand is in the clear
}

// Stream returns what carries the frames.
func (s *Socket) Stream() net.Conn {
	if s.Secure != nil {
		return s.Secure
	}
	return s.TCP
}

// Close waits for nothing, unlike that of TLS. No frame can be cut short unnoticed.
func (s *Socket) Close() error { return s.TCP.Close() }
