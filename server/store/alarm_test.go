package store

import "testing"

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
	r.beginScrubOf(1)
	must(t, r.noteDamage(1, true))
	must(t, r.endScrubOf(1, false))
	wantAlarms(1)
	r.beginScrubOf(1)
	must(t, r.endScrubOf(1, false))
	wantAlarms(0)
}
