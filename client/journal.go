package client

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"math"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/plaitfs/plait/internal/journal"
	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// journalPrefix keeps apart the journals of clusters that are mounted in one place, one after the other.
func journalPrefix(configured string, key *keys.Key) string {
	if configured == "" {
		return ""
	}
	return fmt.Sprintf("%s-%08x", configured, crc32.ChecksumIEEE([]byte(key.Authority())))
}

// An heir has the same one as the client before it.
func (s *session) journalPath() string {
	return fmt.Sprintf("%s-%016x%s", s.journalPrefix, s.self, journal.Suffix)
}

// openJournal first sends what dead clients have left. It comes before the first attach, which gives up their leases.
func (s *session) openJournal(ctx context.Context) error {
	if s.journalPrefix == "" {
		return nil
	}
	dir, prefix := filepath.Split(s.journalPrefix)
	names, err := os.ReadDir(filepath.Clean(dir))
	for _, name := range names {
		if path := dir + name.Name(); err == nil && strings.HasPrefix(name.Name(), prefix+"-") && strings.HasSuffix(path, journal.Suffix) {
			err = s.recoverJournal(ctx, path)
		}
	}
	if err == nil && s.backlog.file == nil {
		s.backlog.file, _, err = journal.Open(s.journalPath())
	}
	return err
}

func (s *session) recoverJournal(ctx context.Context, path string) error {
	file, records, err := journal.Open(path)
	if errors.Is(err, journal.ErrInUse) && path != s.journalPath() { // by a mount that this one covers
		return nil
	} else if err != nil {
		return err
	}
	left, err := s.replay(ctx, records)
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case undecided(err) || errors.Is(err, wire.Refused) || ctx.Err() != nil:
		return errors.Join(fmt.Errorf("cannot send the changes that the last daemon left in %s: start the metadata servers, or move that file away to give them up: %w", path, err), file.Close())
	case err != nil:
		if len(left) < len(records) {
			_ = file.Release(left[0].Offset) // or it lists more than was lost
		}
		for _, lost := range left {
			s.bereave(lost.Change)
		}
		s.setAside(file, len(left), err)
		return nil
	case path != s.journalPath():
		return file.Remove()
	}
	s.backlog.file = file
	s.inheritDeferred(records)
	return nil
}

// replay returns the records that it could not send.
func (s *session) replay(ctx context.Context, records []journal.Record) ([]journal.Record, error) {
	for len(records) > 0 {
		first := records[0]
		run, shard := &pb.Journal{Session: first.Session}, wire.ShardOf(subjectOf(first.Change))
		for _, next := range records[:min(len(records), wire.MaxBatch)] {
			if next.Session != run.Session || wire.ShardOf(subjectOf(next.Change)) != shard || next.Offset-first.Offset > batchBytes {
				break
			}
			run.Changes = append(run.Changes, next.Deferred)
		}
		if _, err := rpc.Call(ctx, s.leaders.Link(shard), wire.Journal, run); err != nil {
			return records, err
		}
		records = records[len(run.Changes):]
	}
	return nil, nil
}

// inheritDeferred needs s.mu. A call whose change was deferred has succeeded.
func (s *session) inheritDeferred(records []journal.Record) {
	for _, record := range records {
		if _, unanswered := s.legacy.outcomes[record.Key]; !unanswered || record.Key == 0 {
			continue
		}
		s.backlog.unanswered[record.Serial] = record.Offset
		s.legacy.outcomes[record.Key] = &pb.Outcomes{Sequence: math.MaxUint64, Outcomes: []*pb.Outcome{{Attr: &pb.Attr{Inode: resultOf(record.Change)}}}}
		time.AfterFunc(legacyLife, func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			delete(s.backlog.unanswered, record.Serial)
		})
	}
}

// trimJournal needs s.mu.
func (s *session) trimJournal() {
	b := &s.backlog
	if b.file == nil {
		return
	}
	needed := b.file.End()
	if len(b.changes) > 0 {
		needed = b.changes[0].offset
	}
	for _, offset := range b.unanswered {
		needed = min(needed, offset)
	}
	if err := b.file.Release(needed); err != nil {
		s.log.Debug("the journal keeps room that it has no use for", "error", err)
	}
}

// setAside needs s.mu.
func (s *session) setAside(file *journal.File, lost int, why error) {
	aside, err := file.SetAside()
	if s.backlog.stats.Lost += lost; err == nil {
		s.backlog.stats.SetAside = aside
	}
	s.log.Error("changes that were not synced may be lost, and will never be sent: `plait journal` lists them",
		"changes", lost, "journal", aside, "error", errors.Join(why, err))
}

// bereave needs s.mu.
func (s *session) bereave(lost *pb.Change) {
	for _, inode := range []uint64{subjectOf(lost), resultOf(lost), lost.GetRename().GetTo().GetDir()} {
		if inode != 0 {
			s.backlog.bereft[inode] = true
		}
	}
}

// takeBereavement says, once, that an eviction has cost an inode changes.
func (s *session) takeBereavement(inode uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.backlog.bereft[inode] {
		return nil
	}
	delete(s.backlog.bereft, inode)
	return errEvicted
}

// forfeitBacklog needs s.mu. It gives up what an evicted session had deferred, and leaves word for those who sync.
func (s *session) forfeitBacklog() {
	b := &s.backlog
	if clear(b.unanswered); len(b.changes) == 0 {
		s.trimJournal()
		return
	}
	made := map[uint64]bool{}
	for _, e := range s.held.entries {
		if e.deferred > b.confirmed {
			b.bereft[e.number] = true
		}
	}
	for _, lost := range b.changes {
		change := lost.Change
		made[change.GetMake().GetInode()] = true
		s.bereave(change)
		if e := s.held.entries[subjectOf(change)]; e != nil && !made[e.number] && (change.GetWrite() != nil || change.GetCommit() != nil) {
			s.client.fileOf(e).noteLoss(errEvicted)
		}
	}
	maps.DeleteFunc(b.bereft, func(inode uint64, _ bool) bool { // a file's open descriptors all fail, and that tells of it
		e := s.held.entries[inode]
		return made[inode] || (e != nil && e.opens > 0 && e.deferred > b.confirmed)
	})
	if s.trimJournal(); b.file != nil {
		s.setAside(b.file, len(b.changes), errEvicted)
		var err error
		if b.file, _, err = journal.Open(s.journalPath()); err != nil {
			s.log.Error("changes will be slower: there is no journal", "error", err)
		}
	}
	b.changes, b.bytes, b.confirmed = nil, 0, b.last
	b.progress.Raise()
}

// closeJournal follows the last change. What was not sent is left to the next client.
func (s *session) closeJournal() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	b := &s.backlog
	switch {
	case b.file == nil:
	case len(b.changes) == 0 && len(b.unanswered) == 0:
		err = b.file.Remove()
	default:
		err = b.file.Close()
	}
	b.file = nil
	return err
}
