package burst

import (
	"testing"
	"time"

	"pgregory.net/rapid"
)

// story plays a queue in tenths of a second. The jobs that want to write keep asking, and write when they may, unless they are stuck.
type story struct {
	Queue
	now            time.Time
	wanting, stuck map[uint32]bool
	reader         uint32
}

func newStory(jobs ...uint32) *story {
	s := &story{now: time.Unix(0, 0), wanting: map[uint32]bool{}, stuck: map[uint32]bool{}}
	for _, job := range jobs {
		s.wanting[job] = true
		s.Ask(s.now, job, 1, minTurn)
	}
	return s
}

func (s *story) pass(d time.Duration) uint32 {
	for range d / (100 * time.Millisecond) {
		s.now = s.now.Add(100 * time.Millisecond)
		if s.reader != 0 {
			s.Restarting(s.now, s.reader)
		}
		s.Tick(s.now)
		for job := range uint32(10) {
			if s.wanting[job] && s.Ask(s.now, job, 1, minTurn) && !s.stuck[job] {
				s.Wrote(s.now, job, StallBytes)
			}
		}
	}
	return s.Writer(s.now)
}

func (s *story) want(t *testing.T, after time.Duration, writer uint32) {
	t.Helper()
	if got := s.pass(after); got != writer {
		t.Fatalf("at %v job %d may write, want %d", s.now.Sub(time.Unix(0, 0)), got, writer)
	}
}

func TestJobsWriteInTheOrderInWhichTheyCameUntilTheirLastClientIsDone(t *testing.T) {
	s := newStory(3, 1, 2)
	s.Ask(s.now, 3, 2, minTurn)
	s.wanting[3] = false
	s.Done(s.now, 3, 1)
	s.want(t, 0, 3)
	s.Done(s.now, 3, 2)
	s.want(t, time.Second, 1)
}

func TestAStalledJobGivesUpItsTurnAndOneAloneKeepsIt(t *testing.T) {
	s := newStory(1, 2)
	s.stuck[1] = true
	s.want(t, StallTime, 1)
	s.want(t, StallTime, 2)
	s.wanting[1] = false // so it loses its place too
	s.want(t, 10*time.Minute, 2)
	if s.Place(1) != 0 {
		t.Error("a job that has stopped asking still waits")
	}
}

func TestRestartsGoFirstButNotForEver(t *testing.T) {
	s := newStory(1)
	s.reader = 1
	s.want(t, time.Second, 1)
	s.reader = 2
	s.want(t, time.Second, 0)
	s.want(t, restartLimit-2*time.Second, 0)
	s.want(t, 2*time.Second, 1)
	s.reader = 0
	s.want(t, time.Second, 1)
}

func TestNoJobStarves(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		jobs := rapid.SliceOfNDistinct(rapid.Uint32Range(1, 9), 1, 5, rapid.ID).Draw(t, "jobs")
		s, waited := newStory(jobs...), map[uint32]int{}
		for range 6 {
			s.reader, s.stuck[rapid.SampledFrom(jobs).Draw(t, "stuck")] = rapid.Uint32Range(0, 10).Draw(t, "reader"), rapid.Bool().Draw(t, "is")
			for range 700 {
				writer := s.pass(100 * time.Millisecond)
				for _, job := range jobs {
					if waited[job]++; job == writer {
						waited[job] = 0
					} else if time.Duration(waited[job])*100*time.Millisecond > time.Duration(len(jobs))*(minTurn+restartLimit+time.Second) {
						t.Fatalf("job %d starves", job)
					}
				}
			}
		}
	})
}
