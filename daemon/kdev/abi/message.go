package abi

import (
	"encoding/binary"
	"fmt"
	"syscall"
	"time"
	"unsafe"
)

const (
	headSize  = int(unsafe.Sizeof(Head{}))
	replySize = int(unsafe.Sizeof(Reply{}))
)

// Upcall is one request of the module.
type Upcall struct {
	Head
	Name, Text string
}

// Parse decodes what one read of the device returned. The upcalls share no memory with batch.
func Parse(batch []byte) ([]Upcall, error) {
	var calls []Upcall
	for len(batch) > 0 {
		var head Head
		if _, err := binary.Decode(batch, binary.NativeEndian, &head); err != nil {
			return nil, fmt.Errorf("an upcall of only %d bytes", len(batch))
		}
		if head.NameSize > MaxName || head.TextSize > MaxText {
			return nil, fmt.Errorf("an upcall with a name of %d bytes and a text of %d", head.NameSize, head.TextSize)
		}
		text := headSize + int(head.NameSize)
		end := text + int(head.TextSize)
		if int64(head.Size) != int64(end) || end > len(batch) {
			return nil, fmt.Errorf("an upcall of %d bytes that describes %d, where %d are left", head.Size, end, len(batch))
		}
		calls = append(calls, Upcall{Head: head, Name: string(batch[headSize:text]), Text: string(batch[text:end])})
		batch = batch[end:]
	}
	return calls, nil
}

// Lock decodes the text of an upcall about a lock.
func (u *Upcall) Lock() (l Lock, err error) {
	if n, err := binary.Decode([]byte(u.Text), binary.NativeEndian, &l); err != nil || n != len(u.Text) {
		return l, syscall.EINVAL
	}
	return l, nil
}

type fixed interface {
	Head | Reply | Attr | Access | Route | Leased | Dirent | Lock | Usage | uint32 | int64
}

// Append encodes value at the end of buf. These types have no padding, so their memory is their encoding.
func Append[T fixed](buf []byte, value T) []byte {
	return append(buf, unsafe.Slice((*byte)(unsafe.Pointer(&value)), unsafe.Sizeof(value))...)
}

// AppendReply encodes the reply to an upcall at the end of buf.
func AppendReply(buf []byte, id uint64, errno syscall.Errno, body []byte) []byte {
	return append(Append(buf, Reply{Size: uint32(replySize + len(body)), Error: uint32(errno), ID: id}), body...)
}

// TimeOf converts t.
func TimeOf(t time.Time) Time { return Time{Seconds: t.Unix(), Nanos: uint32(t.Nanosecond())} }

// Time converts t.
func (t Time) Time() time.Time { return time.Unix(t.Seconds, int64(t.Nanos)) }
