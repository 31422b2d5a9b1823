package store

import (
	"testing"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

func TestAFailedReservationGivesBackItsOwnRoomAlone(t *testing.T) {
	r := newRig(t)
	must(t, r.writeAt(r.file(), 0, fill('a', 10)))
	for _, survey := range []*pb.Survey{
		{Reserve: &pb.Range{Length: 2 * wire.BlockSize}, Reservation: 1},
		{Reserve: &pb.Range{Length: mib}, Reservation: 2},
		{Reserve: &pb.Range{Length: mib}, Reservation: 2, Release: true},
	} {
		survey.Inode = 1
		r.surveyed(survey)
	}
	r.expectTally(1, 10, 2)
}

func TestAStalledReservationTakesNoRoomAfterItsUndoing(t *testing.T) {
	r := newRig(t)
	for _, number := range []uint32{3, 5} {
		r.surveyed(&pb.Survey{Inode: 1, Reserve: &pb.Range{Length: mib}, Reservation: number, Release: true})
	}
	r.powerCycle(keepNothing)
	order := reserving(1, 0, mib)
	order.Survey.Reservation = 3
	wantError(t, r.send(order), wire.Outdated)
	r.expectTally(1, 0, 0)
	order.Survey.Reservation = 7
	must(t, r.send(order))
	r.expectTally(1, 0, mib/wire.BlockSize)
}

func TestAStalledReservationTakesNoRoomAfterATruncation(t *testing.T) {
	r := newRig(t)
	order := reserving(1, 0, mib)
	must(t, r.send(order))
	must(t, r.truncateTo(1, 1, 0))
	wantError(t, r.send(order), wire.Outdated)
	r.expectTally(1, 0, 0)
	order.Survey.TruncateGeneration = 1
	must(t, r.send(order))
	r.expectTally(1, 0, mib/wire.BlockSize)
}
