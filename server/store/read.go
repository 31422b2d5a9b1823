package store

import (
	"context"

	"github.com/plaitfs/plait/internal/layer"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/server/grant"
)

// sendfileMinimum is the size from which an extent is sent straight from the page cache.
const sendfileMinimum = 32 << 10

func copied(request *wire.Request, e wire.Extent) bool {
	return request.Stable || e.Length < sendfileMinimum
}

// measureRead returns the most that a read can need for its checksums, and for the bytes that are copied.
func measureRead(request *wire.Request) (sumBytes, copiedBytes int) {
	for _, e := range request.Extents {
		sumBytes += e.PieceCount() * wire.SumSize
		if copied(request, e) {
			copiedBytes += e.Length
		}
	}
	return sumBytes, copiedBytes
}

// readMemory allows for the reply's buffer, and for the blocks of one extent while they are verified.
func readMemory(request *wire.Request) int {
	sumBytes, copiedBytes := measureRead(request)
	return wire.BufferSize(sumBytes+copiedBytes) + wire.BufferSize(copiedBytes+wire.BlockSize)
}

// reading is the reply to a read, while it is gathered and sent.
type reading struct {
	counts     []int
	sums, data []byte
	parts      []part
	inUse      []*segment // those that parts are sent from
}

// read serves the live file, or else the snapshot that ended the epoch asOf.
func (t *inbound) read(request *wire.Request, terms grant.Terms, asOf uint32, counts *sessionCounts) error {
	s, memory := t.server, int64(readMemory(request))
	s.reads.Begin()
	var r reading
	defer func() { s.reads.End(r.bytes()) }()
	pinned := s.cache.pin(request.Inode)
	defer s.cache.unpin(pinned)
	if err := s.mayRead(t.ended, request, terms); err != nil {
		return t.answer(request, err)
	}
	if err := s.buffers[0].Acquire(t.ended, memory); err != nil {
		return err
	}
	defer s.buffers[0].Release(memory)
	sumBytes, copiedBytes := measureRead(request)
	buf := wire.NewBuffer(sumBytes + copiedBytes)
	defer buf.Free()
	defer func() { s.cache.release(r.inUse...) }()
	err := s.withMending(t.ended, request, func() error {
		r = reading{sums: buf.Bytes[:0:sumBytes], data: buf.Bytes[sumBytes:sumBytes], inUse: r.inUse}
		if asOf != 0 {
			return s.readSnapshot(request, terms, asOf, &r)
		}
		return s.within(request, terms, func(n *inode) error {
			for _, e := range request.Extents {
				if err := r.gather(s.cache, n, request, e); err != nil {
					return err
				}
			}
			return nil
		})
	})
	if err != nil {
		return t.answer(request, err)
	}
	if asOf == 0 {
		s.afterRead(pinned.checkpoint.Load(), request, r.counts)
	}
	s.load.all.add(r.bytes(), 0)
	counts.add(r.bytes(), 0)
	reply := t.reply(request, nil)
	reply.Counts, reply.Payload = r.counts, len(r.sums)+r.bytes()
	return t.out.send(reply, r.sums, r.parts)
}

// mayRead says why the copy may not be current. That of a clean file is, for as long as its reader's lease keeps writers away.
func (s *Server) mayRead(ctx context.Context, request *wire.Request, terms grant.Terms) (err error) {
	if request.Shared {
		return s.check(ctx, request)
	}
	if terms.Dirty {
		_, err = s.postOf(ctx, request)
	}
	return err
}

func (r *reading) bytes() (total int) {
	for _, count := range r.counts {
		total += count
	}
	return total
}

func (r *reading) gather(c *cache, n *inode, request *wire.Request, e wire.Extent) error {
	if layer.StopsAt("server") { // whole blocks of zeros
		for range e.PieceCount() {
			r.sums, r.parts = le.AppendUint32(r.sums, zeroSum), append(r.parts, part{bytes: zeros[:], length: len(zeros)})
		}
		r.counts = append(r.counts, e.Length)
		return nil
	}
	id, local := locate(request, e)
	seg, err := c.acquire(n, id)
	if err != nil {
		return err
	}
	seg.readPast(local.Offset)
	var p part
	if copied(request, e) {
		start := len(r.data)
		p.length, err = seg.copyOut(local, &r.sums, &r.data)
		p.bytes = r.data[start:]
		c.release(seg)
	} else {
		p.length, p.file, err = seg.describe(local, &r.sums)
		p.offset = tableSize + local.Offset
		r.inUse = append(r.inUse, seg)
	}
	r.counts = append(r.counts, p.length)
	if p.length > 0 {
		r.parts = append(r.parts, p)
	}
	return err
}
