package wire

import (
	"hash/crc32"
	"io"
	"math"
)

// Sizes and limits of data requests.
const (
	MaxData    = 4 << 20
	MaxExtents = 4096
	GrantSize  = 32

	requestHeadSize = 80
	replyHeadSize   = 16
	extentSize      = 16
	countSize       = 4
	flagStable      = 1
	flagShared      = 2
	maxDataBody     = requestHeadSize + MaxExtents*(extentSize+2*SumSize) + MaxData/BlockSize*SumSize + MaxData
)

// Access is what opening a file yields, and what each of its data requests carries.
type Access struct {
	Session            uint64
	Inode              uint64
	Epoch              uint64 // in a snapshot, its epoch; else a Moment
	Generation         uint32
	TruncateGeneration uint32
	Grant              [GrantSize]byte
}

// Request is a data request, up to its checksums.
type Request struct {
	Op  Op
	Tag uint64
	Access
	Sequence uint64
	Datafile uint32
	Stable   bool
	Shared   bool // other clients may be writing
	Extents  []Extent
}

// Reply is the answer to a data request, up to its checksums.
type Reply struct {
	Op     Op
	Tag    uint64
	Status Status
	Epoch  uint64
	Counts []int // for each extent of a read, how many of its leading bytes follow
	// Payload is the length of the checksums and bytes that follow.
	Payload int
}

// Append encodes r at the end of buf. The caller sends a write's checksums and bytes after it.
func (r *Request) Append(buf []byte) []byte {
	length := requestHeadSize + len(r.Extents)*extentSize
	if r.Op == OpWrite {
		dataBytes, sumBytes := Measure(r.Extents)
		length += dataBytes + sumBytes
	}
	var flags uint16
	if r.Stable {
		flags = flagStable
	}
	if r.Shared {
		flags |= flagShared
	}
	start := len(buf)
	buf = Frame{Op: r.Op, Tag: r.Tag, Length: uint32(length)}.Append(buf)
	for _, field := range [...]uint64{r.Session, r.Sequence, r.Inode, r.Epoch} {
		buf = le.AppendUint64(buf, field)
	}
	for _, field := range [...]uint32{r.Generation, r.TruncateGeneration, r.Datafile} {
		buf = le.AppendUint32(buf, field)
	}
	buf = le.AppendUint16(buf, flags)
	buf = le.AppendUint16(buf, uint16(len(r.Extents)))
	buf = append(buf, r.Grant[:]...)
	for _, e := range r.Extents {
		buf = le.AppendUint64(buf, uint64(e.Offset))
		buf = le.AppendUint64(buf, uint64(e.Length))
	}
	setCheck(buf[start:])
	return buf
}

// ReadRequest reads a data request up to its checksums.
func ReadRequest(in io.Reader) (*Request, error) {
	frame, head, table, err := readHead(in, requestHeadSize, 46, extentSize)
	if err != nil {
		return nil, err
	}
	flags := le.Uint16(head[44:])
	r := &Request{
		Op:  frame.Op,
		Tag: frame.Tag,
		Access: Access{
			Session:            le.Uint64(head[0:]),
			Inode:              le.Uint64(head[16:]),
			Epoch:              le.Uint64(head[24:]),
			Generation:         le.Uint32(head[32:]),
			TruncateGeneration: le.Uint32(head[36:]),
			Grant:              [GrantSize]byte(head[48:]),
		},
		Sequence: le.Uint64(head[8:]),
		Datafile: le.Uint32(head[40:]),
		Stable:   flags&flagStable != 0,
		Shared:   flags&flagShared != 0,
	}
	if r.Extents, err = parseExtents(table); err != nil {
		return nil, err
	}
	dataBytes, sumBytes := Measure(r.Extents)
	want := len(head) + len(table)
	if r.Op == OpWrite {
		want += dataBytes + sumBytes
	}
	switch {
	case frame.Reply || frame.Status != 0 || flags&^(flagStable|flagShared) != 0:
		return nil, malformed("a request with a reply's fields, or unknown flags")
	case (r.Op >= OpSync) != (len(r.Extents) == 0):
		return nil, malformed("operation %d with %d extents", r.Op, len(r.Extents))
	case dataBytes > MaxData:
		return nil, malformed("%d bytes of data, above the limit of %d", dataBytes, MaxData)
	case int(frame.Length) != want:
		return nil, malformed("a body of %d bytes that describes %d", frame.Length, want)
	}
	return r, nil
}

func parseExtents(table []byte) ([]Extent, error) {
	extents := make([]Extent, len(table)/extentSize)
	for i := range extents {
		offset, length := le.Uint64(table[i*extentSize:]), le.Uint64(table[i*extentSize+8:])
		if length == 0 || length > SegmentSize-offset%SegmentSize || offset > math.MaxInt64-length {
			return nil, malformed("an extent of %d bytes at %d", length, offset)
		}
		extents[i] = Extent{int64(offset), int(length)}
	}
	return extents, nil
}

// Append encodes r at the end of buf. The caller sends the payload after it.
func (r *Reply) Append(buf []byte) []byte {
	start := len(buf)
	length := replyHeadSize + len(r.Counts)*countSize + r.Payload
	buf = Frame{Op: r.Op, Reply: true, Tag: r.Tag, Status: r.Status, Length: uint32(length)}.Append(buf)
	buf = le.AppendUint64(buf, r.Epoch)
	buf = le.AppendUint64(buf, uint64(len(r.Counts)))
	for _, count := range r.Counts {
		buf = le.AppendUint32(buf, uint32(count))
	}
	setCheck(buf[start:])
	return buf
}

// ReadReply reads a data reply up to its payload.
func ReadReply(in io.Reader) (Reply, error) {
	frame, head, table, err := readHead(in, replyHeadSize, 8, countSize)
	if err != nil {
		return Reply{}, err
	}
	r := Reply{
		Op:      frame.Op,
		Tag:     frame.Tag,
		Status:  frame.Status,
		Epoch:   le.Uint64(head[0:]),
		Counts:  make([]int, len(table)/countSize),
		Payload: int(frame.Length) - len(head) - len(table),
	}
	for i := range r.Counts {
		r.Counts[i] = int(le.Uint32(table[i*countSize:]))
	}
	if !frame.Reply {
		return Reply{}, malformed("not a reply")
	}
	return r, nil
}

// Found returns the extents whose bytes follow, once it has checked that r answers request.
func (r *Reply) Found(request *Request) ([]Extent, error) {
	var asked []Extent
	if request.Op == OpRead && r.Status == 0 {
		asked = request.Extents
	}
	if r.Op != request.Op || len(r.Counts) != len(asked) {
		return nil, malformed("a reply to another request")
	}
	found := make([]Extent, len(asked))
	for i, e := range asked {
		if r.Counts[i] < 0 || r.Counts[i] > e.Length {
			return nil, malformed("%d bytes for an extent of %d", r.Counts[i], e.Length)
		}
		found[i] = Extent{e.Offset, r.Counts[i]}
	}
	if dataBytes, sumBytes := Measure(found); r.Payload != dataBytes+sumBytes {
		return nil, malformed("a payload of %d bytes that describes %d", r.Payload, dataBytes+sumBytes)
	}
	return found, nil
}

// readHead reads a data frame's header, its head, and the table whose rows the head counts at countOffset.
func readHead(in io.Reader, headSize, countOffset, rowSize int) (frame Frame, head, table []byte, err error) {
	if frame, err = ReadFrame(in, maxDataBody); err != nil {
		return frame, nil, nil, err
	}
	if frame.Op < OpRead || frame.Op > OpCheck || int(frame.Length) < headSize {
		return frame, nil, nil, malformed("operation %d with a body of %d bytes", frame.Op, frame.Length)
	}
	buf := frame.Append(make([]byte, 0, FrameSize+headSize+rowSize))[:FrameSize+headSize]
	if _, err = io.ReadFull(in, buf[FrameSize:]); err != nil {
		return frame, nil, nil, err
	}
	rows := int(le.Uint16(buf[FrameSize+countOffset:]))
	if rows > MaxExtents || int(frame.Length) < headSize+rows*rowSize {
		return frame, nil, nil, malformed("%d extents in a body of %d bytes", rows, frame.Length)
	}
	buf = append(buf, make([]byte, rows*rowSize)...)
	head, table = buf[FrameSize:FrameSize+headSize], buf[FrameSize+headSize:]
	if _, err = io.ReadFull(in, table); err != nil {
		return frame, nil, nil, err
	}
	if check(buf) != frame.Check {
		return frame, nil, nil, malformed("a head that does not match its checksum")
	}
	return frame, head, table, nil
}

func check(frame []byte) uint32 {
	return crc32.Update(Sum(frame[:checkOffset]), castagnoli, frame[FrameSize:])
}

func setCheck(frame []byte) { le.PutUint32(frame[checkOffset:], check(frame)) }
