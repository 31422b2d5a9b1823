package store

import (
	"slices"
	"sync"

	"github.com/plaitfs/plait/internal/wire/pb"
)

// alarms orders the changes to the list of damaged files, for which heartbeats raise the alarm.
type alarms struct {
	sync.Mutex
	scrubs []*fileScrub // the pass and the recheck of damaged files run side by side
}

// fileScrub is the reading of one file.
type fileScrub struct {
	number uint64
	raised bool // damage to it has been noted since
}

func (s *Server) noteDamage(number uint64, damaged bool) error {
	s.alarms.Lock()
	defer s.alarms.Unlock()
	for _, scrub := range s.alarms.scrubs {
		if scrub.number == number {
			scrub.raised = damaged
		}
	}
	return s.listDamage(number, damaged)
}

// watch must be followed by unwatch.
func (a *alarms) watch(number uint64) *fileScrub {
	a.Lock()
	defer a.Unlock()
	a.scrubs = append(a.scrubs, &fileScrub{number: number})
	return a.scrubs[len(a.scrubs)-1]
}

func (a *alarms) unwatch(scrub *fileScrub) {
	a.Lock()
	defer a.Unlock()
	a.scrubs = slices.DeleteFunc(a.scrubs, func(other *fileScrub) bool { return other == scrub })
}

// noteScrubbed withdraws no alarm that was raised meanwhile: the scrub may have passed that block before it rotted.
func (s *Server) noteScrubbed(scrub *fileScrub, damaged bool) error {
	s.alarms.Lock()
	defer s.alarms.Unlock()
	return s.listDamage(scrub.number, damaged || scrub.raised)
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
