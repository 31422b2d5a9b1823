package rpc

import (
	"bufio"
	"net"
	"time"
)

const maxPause = 60 * time.Second

// PatientReader reads frames from a peer that may idle between them for ever, but not within one.
type PatientReader struct {
	*bufio.Reader
	source *pauseLimiter
}

// NewPatientReader returns a buffered reader of conn, whose read deadline it owns.
func NewPatientReader(conn net.Conn) PatientReader {
	source := &pauseLimiter{conn: conn}
	return PatientReader{bufio.NewReaderSize(source, 8<<10), source}
}

// AwaitFrame waits, with no limit, for the first byte of the next frame.
func (r PatientReader) AwaitFrame() error {
	r.source.idle = true
	_, err := r.Peek(1)
	r.source.idle = false
	return err
}

type pauseLimiter struct {
	conn net.Conn
	idle bool
}

func (l *pauseLimiter) Read(p []byte) (int, error) {
	var deadline time.Time
	if !l.idle {
		deadline = time.Now().Add(maxPause)
	}
	if err := l.conn.SetReadDeadline(deadline); err != nil {
		return 0, err
	}
	return l.conn.Read(p)
}
