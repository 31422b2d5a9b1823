package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// Version is the only protocol version so far.
const Version = 1

// Sizes and limits of frames.
const (
	FrameSize  = 24
	MaxHello   = 1 << 10
	MaxControl = 4 << 20

	checkOffset = 20
	flagReply   = 1
)

// ErrMalformed is the cause of every parsing error. The connection cannot be used after one.
var ErrMalformed = errors.New("malformed frame")

var le = binary.LittleEndian

// Frame is the header that starts every message.
type Frame struct {
	Op     Op
	Reply  bool
	Length uint32
	Tag    uint64
	Status Status
	Check  uint32
}

// Append encodes f at the end of buf.
func (f Frame) Append(buf []byte) []byte {
	var flags uint16
	if f.Reply {
		flags = flagReply
	}
	buf = le.AppendUint16(buf, uint16(f.Op))
	buf = le.AppendUint16(buf, flags)
	buf = le.AppendUint32(buf, f.Length)
	buf = le.AppendUint64(buf, f.Tag)
	buf = le.AppendUint32(buf, uint32(f.Status))
	return le.AppendUint32(buf, f.Check)
}

// ReadFrame reads a header whose body may hold up to limit bytes.
func ReadFrame(r io.Reader, limit uint32) (Frame, error) {
	var buf [FrameSize]byte
	if _, err := io.ReadFull(r, buf[:]); err != nil {
		return Frame{}, err
	}
	flags := le.Uint16(buf[2:])
	f := Frame{
		Op:     Op(le.Uint16(buf[0:])),
		Reply:  flags&flagReply != 0,
		Length: le.Uint32(buf[4:]),
		Tag:    le.Uint64(buf[8:]),
		Status: Status(le.Uint32(buf[16:])),
		Check:  le.Uint32(buf[checkOffset:]),
	}
	if flags&^flagReply != 0 {
		return Frame{}, malformed("unknown flags %#x", flags)
	}
	if f.Length > limit {
		return Frame{}, malformed("a body of %d bytes, above the limit of %d", f.Length, limit)
	}
	return f, nil
}

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrMalformed, fmt.Sprintf(format, args...))
}
