package rpc

import (
	"fmt"
	"io"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/wire"
)

// Message constrains a pointer to a generated protobuf struct.
type Message[T any] interface {
	*T
	proto.Message
}

// encode returns a whole control frame: body, or failure if that is not nil.
func encode(frame wire.Frame, body proto.Message, failure error) ([]byte, error) {
	buf := make([]byte, wire.FrameSize, 256)
	if failure != nil {
		var reason string
		frame.Status, reason = wire.StatusOf(failure)
		buf = append(buf, reason...)
	} else {
		var err error
		if buf, err = (proto.MarshalOptions{}).MarshalAppend(buf, body); err != nil {
			return nil, err
		}
	}
	if len(buf)-wire.FrameSize > wire.MaxControl {
		return nil, fmt.Errorf("a message of %d bytes, above the limit of %d", len(buf), wire.MaxControl)
	}
	frame.Length = uint32(len(buf) - wire.FrameSize)
	frame.Append(buf[:0])
	return buf, nil
}

func sendFrame(out io.Writer, header wire.Frame, body proto.Message, failure error) error {
	frame, err := encode(header, body, failure)
	if err == nil {
		_, err = out.Write(frame)
	}
	return err
}

// exchange makes a request on a connection that carries no other.
func exchange(conn io.ReadWriter, op wire.Op, request, reply proto.Message, limit uint32) error {
	if err := sendFrame(conn, wire.Frame{Op: op}, request, nil); err != nil {
		return err
	}
	answer, err := receive(conn, limit)
	if err != nil {
		return err
	}
	return answer.decode(reply)
}

// received is a control frame with its body.
type received struct {
	wire.Frame
	body []byte
}

func receive(in io.Reader, limit uint32) (received, error) {
	frame, err := wire.ReadFrame(in, limit)
	if err != nil {
		return received{}, err
	}
	body := make([]byte, frame.Length)
	_, err = io.ReadFull(in, body)
	return received{frame, body}, err
}

// decode fills into, or returns the failure that the frame carries.
func (r received) decode(into proto.Message) error {
	if r.Status != 0 {
		return r.Status.Err(string(r.body))
	}
	if err := proto.Unmarshal(r.body, into); err != nil {
		return fmt.Errorf("%w: %w", wire.ErrMalformed, err)
	}
	return nil
}
