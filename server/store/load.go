package store

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/plaitfs/plait/internal/wire/pb"
)

// load counts the reads and writes that the server has carried out.
type load struct {
	all      counts
	sessions sync.Map // *sessionCounts, by session
	jobs     sync.Map // *counts, by id
}

type counts struct{ requests, read, written atomic.Uint64 }

type sessionCounts struct {
	counts
	session   uint64
	forgotten atomic.Bool
	swept     uint64 // its requests, at the last look for idle ones
}

func (c *counts) add(read, written int) {
	c.requests.Add(1)
	c.read.Add(uint64(read))
	c.written.Add(uint64(written))
}

func (c *counts) message() *pb.Served {
	return &pb.Served{Requests: c.requests.Load(), Read: c.read.Load(), Written: c.written.Load()}
}

// of returns a session's counts, which are most often those of the strand's last request.
func (l *load) of(session uint64, last *sessionCounts) *sessionCounts {
	if last != nil && last.session == session && !last.forgotten.Load() {
		return last
	}
	found, known := l.sessions.Load(session)
	if !known {
		found, _ = l.sessions.LoadOrStore(session, &sessionCounts{session: session})
	}
	return found.(*sessionCounts)
}

func (l *load) job(id uint32) *counts {
	found, _ := l.jobs.LoadOrStore(id, &counts{})
	return found.(*counts)
}

func (l *load) forgetIdle(context.Context) error {
	for session, found := range l.sessions.Range {
		c := found.(*sessionCounts)
		if requests := c.requests.Load(); requests != c.swept {
			c.swept = requests
			continue
		}
		l.sessions.Delete(session)
		c.forgotten.Store(true)
	}
	return nil
}

func (l *load) describe(context.Context, *pb.Empty) (*pb.LoadReply, error) {
	reply := &pb.LoadReply{All: l.all.message(), Jobs: map[uint32]*pb.Served{}}
	for session, found := range l.sessions.Range {
		reply.Sessions = append(reply.Sessions, &pb.SessionLoad{Session: session.(uint64), Served: found.(*sessionCounts).message()})
	}
	for id, found := range l.jobs.Range {
		reply.Jobs[id.(uint32)] = found.(*counts).message()
	}
	return reply, nil
}
