package store

import (
	"sync"

	"github.com/plaitfs/plait/internal/wire/pb"
)

// alarms orders the changes to the list of damaged files, for which heartbeats raise the alarm.
type alarms struct {
	sync.Mutex
	scrubbing uint64 // the file that the scrub is reading
	raised    bool   // damage to it has been noted since the scrub began it
}

func (s *Server) noteDamage(number uint64, damaged bool) error {
	s.alarms.Lock()
	defer s.alarms.Unlock()
	if s.alarms.scrubbing == number {
		s.alarms.raised = damaged
	}
	return s.listDamage(number, damaged)
}

func (s *Server) beginScrubOf(number uint64) {
	s.alarms.Lock()
	defer s.alarms.Unlock()
	s.alarms.scrubbing, s.alarms.raised = number, false
}

// endScrubOf withdraws no alarm that was raised meanwhile: the scrub may have passed that block before it rotted.
func (s *Server) endScrubOf(number uint64, damaged bool) error {
	s.alarms.Lock()
	defer s.alarms.Unlock()
	return s.listDamage(number, damaged || s.alarms.raised)
}

func (s *Server) listDamage(number uint64, damaged bool) error {
	found, err := s.catalog.get(damageKeys.Uint(number), new(pb.Empty))
	switch {
	case err != nil || found == damaged:
		return err
	case damaged:
		return s.catalog.put(damageKeys.Uint(number), new(pb.Empty))
	}
	return s.catalog.delete(damageKeys.Uint(number))
}
