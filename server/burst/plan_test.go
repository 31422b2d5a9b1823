package burst

import (
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"
)

var paper = Speeds{WriteMax: 3.56, WriteMin: 3, DemoteMax: 1.6, DemoteMin: 0.08}

// play writes a period's demand in a row, and returns the most that is ever undemoted, and what is left and when.
func play(s Speeds, plan Plan, demand float64) (peak, left, seconds float64) {
	const steps = 2000
	for i := range steps {
		demote := plan.Demote((float64(i) + 0.5) * demand / steps)
		took := demand / steps / s.WriteBeside(demote)
		left, seconds = max(left+demand/steps-demote*took, 0), seconds+took
		peak = max(peak, left)
	}
	return peak, left, seconds
}

func TestThePapersBufferTakesWhatItsEquationsSay(t *testing.T) {
	const size, period = 3200, 3800 * time.Second
	if most, sustained := paper.Most(size, period)/size, paper.Sustained(size, period)/size; math.Abs(most-3/1.4) > 1e-9 || math.Abs(sustained-1.9) > 1e-9 {
		t.Errorf("it takes %v of its size once, and %v for ever", most, sustained)
	}
	for load, pattern := range map[float64]int{0.5: 1, 1: 1, 1.01: 2, 1.2: 2, 1.4: 3, 1.8: 3, 3: 3} {
		plan := NewPlan(paper, size, Load{period, load * size})
		if plan.Pattern != pattern {
			t.Errorf("%v S has pattern %d, want %d", load, plan.Pattern, pattern)
		}
		// Where equation 5.3 leaves slack, no more is demoted beside checkpoints than must be.
		if peak, _, _ := play(paper, plan, load*size); load > 1.1 && load < 1.5 && math.Abs(peak-size) > 1 {
			t.Errorf("%v S fills the buffer to %v", load, peak)
		}
	}
}

func TestAPlanNeverFillsTheBufferAndEmptiesItInTime(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		part := func(name string) float64 { return float64(rapid.IntRange(1, 100).Draw(t, name)) / 100 }
		s := Speeds{WriteMax: 100}
		s.WriteMin, s.DemoteMax = s.WriteMax*part("write min"), s.WriteMax*part("demote max")
		s.DemoteMin = s.DemoteMax * (part("demote min") - 0.01)
		size, period := 1e5*part("size"), time.Duration(part("period")*float64(time.Hour))
		demand := s.Sustained(size, period) * part("demand")
		peak, left, seconds := play(s, NewPlan(s, size, Load{period, demand}), demand)
		if !(peak <= size*1.001) || !(seconds+left/s.DemoteMax <= period.Seconds()*1.001) {
			t.Fatalf("of %v, %v is undemoted at most; %v is left after %v s", demand, peak, left, seconds)
		}
	})
}

func TestDemotionGivesWayUnlessRoomIsShort(t *testing.T) {
	b, now := NewBuffer(3200), time.Unix(0, 0)
	b.Calibrate(paper)
	b.Expect(Load{3800 * time.Second, 1.2 * 3200}, nil)
	want := func(doing Activity, write, demote float64) {
		t.Helper()
		if gotWrite, gotDemote := b.Rates(now, doing); math.Abs(gotWrite-write) > 1e-3 || math.Abs(gotDemote-demote) > 1e-3 {
			t.Errorf("%+v at %d: got %v and %v, want %v and %v", doing, b.Written(now), gotWrite, gotDemote, write, demote)
		}
	}
	want(Activity{}, 3, 1.6)
	want(Activity{Checkpoint: true}, 3.56, 0.08)
	want(Activity{Checkpoint: true, Short: true}, 3, 1.6)
	want(Activity{Restart: true}, 3.56, 0.08)
	want(Activity{Direct: true}, 3.56, 0)
	b.Write(now, 3840)
	want(Activity{Checkpoint: true}, 3, 1.6)

	b.Account(Version{}, 100, 50)
	if now = now.Add(3800 * time.Second); b.Written(now) != 100 {
		t.Errorf("the next period begins with %d written, and not with what is undemoted", b.Written(now))
	}
}

func TestOnlyTheColdestCheckpointOfAFullPeriodBypasses(t *testing.T) {
	b, now := NewBuffer(100), time.Unix(0, 0)
	b.Expect(Load{Period: time.Hour}, map[uint32]Job{1: {MTBF: 10}, 2: {MTBF: 20}, 3: {MTBF: 5}, 4: {MTBF: 10}, 5: {MTBF: 30}})
	b.Account(Version{1, 1}, 100, 0)
	want := func(v Version, bypass bool, why string) {
		t.Helper()
		if b.Bypasses(now, v) != bypass {
			t.Errorf("%s: got %v", why, !bypass)
		}
	}
	b.Account(Version{1, 1}, -100, 100)
	want(Version{2, 1}, false, "before the period's writes pass the size")
	b.Write(now, 100)
	want(Version{2, 1}, false, "one that has begun on flash")
	want(Version{2, 2}, true, "the coldest")
	want(Version{3, 1}, false, "a warmer one")
	want(Version{4, 1}, false, "one as cold")
	want(Version{1, 2}, false, "one that replaces its own")
	b.Account(Version{}, 1, 0)
	want(Version{5, 1}, false, "the coldest job, beside a file of none")
}
