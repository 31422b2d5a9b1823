package meta

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

var start = time.Unix(0, 0)

func expectBarred(t *testing.T, s *sessions, want ...uint64) {
	t.Helper()
	got := s.bar([]uint64{10, 20})
	s.unbar(got)
	if !slices.Equal(got, want) {
		t.Errorf("free to remove: %v, want %v", got, want)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAfterARestartNothingIsFreeUntilEverySessionHasSpokenOrEnded(t *testing.T) {
	s := newSessions([]uint64{1, 2}, time.Minute, start)
	must(t, s.attach(1, []*pb.Hold{{Id: 1, Inode: 10}}, start.Add(time.Minute)))
	expectBarred(t, s)
	if silent := s.silent(start.Add(61 * time.Second)); !slices.Equal(silent, []uint64{2}) {
		t.Errorf("silent: %v", silent)
	}
	s.end(2)
	expectBarred(t, s, 20)
	s.end(1)
	expectBarred(t, s, 10, 20)
	if err := s.renew(1, nil, start); !errors.Is(err, wire.Expired) {
		t.Errorf("an ended session renews: %v", err)
	}
}

func TestRepeatedRequestsNeitherAddNorDropAHold(t *testing.T) {
	s := newSessions([]uint64{1}, time.Minute, start)
	for range 2 {
		must(t, s.hold(1, &pb.Hold{Id: 1, Inode: 10}))
		must(t, s.hold(1, &pb.Hold{Id: 2, Inode: 10}))
		must(t, s.attach(1, nil, start))
	}
	must(t, s.renew(1, []uint64{1, 1}, start))
	expectBarred(t, s, 20)
	must(t, s.renew(1, []uint64{2}, start))
	expectBarred(t, s, 10, 20)
}

func TestAFileThatIsBeingFreedCannotBeOpened(t *testing.T) {
	s := newSessions([]uint64{1}, time.Minute, start)
	must(t, s.attach(1, nil, start))
	s.bar([]uint64{10})
	if err := s.hold(1, &pb.Hold{Id: 1, Inode: 10}); !errors.Is(err, wire.Again) {
		t.Errorf("got %v", err)
	}
}

func TestAPauseOfTheServerCostsNoSession(t *testing.T) {
	s := newSessions([]uint64{1}, time.Minute, start)
	s.excuse(start.Add(time.Hour))
	if silent := s.silent(start.Add(time.Hour)); len(silent) > 0 {
		t.Errorf("silent: %v", silent)
	}
}
