package store

import (
	"errors"
	"testing"
)

func TestAScrubWithdrawsOnlyTheAlarmsThatAreOlderThanItsReading(t *testing.T) {
	r := newRig(t)
	wantAlarms := func(want int) {
		t.Helper()
		inodes, err := r.catalog.inodes(damageKeys, 0, maxDamaged)
		must(t, err)
		if len(inodes) != want {
			t.Fatalf("the damaged files are %v, want %d of them", inodes, want)
		}
	}
	earlier, other := r.alarms.watch(1), r.alarms.watch(2)
	must(t, r.noteDamage(1, true))
	later := r.alarms.watch(1)
	must(t, errors.Join(r.noteScrubbed(earlier, false), r.noteScrubbed(other, false)))
	wantAlarms(1)
	must(t, r.noteScrubbed(later, false))
	wantAlarms(0)
}
