package burst

import (
	"fmt"
	"testing"
	"time"
)

// historyOf has versions of those sizes begin at 1, 2 and so on.
func historyOf(sizes ...int64) (h History) {
	for i, size := range sizes {
		h = append(h, Checkpoint{Began: int64(i + 1), Modified: int64(i + 1), Bytes: size, Clean: true})
	}
	return h
}

func (h History) with(i int, change func(*Checkpoint)) History {
	change(&h[i-1])
	return h
}

func TestOnlyWhatNewerWholeVersionsReplaceIsDoomed(t *testing.T) {
	marked := func(succeeded bool) func(*Checkpoint) {
		return func(c *Checkpoint) { c.Marked, c.Succeeded = true, succeeded }
	}
	for name, c := range map[string]struct {
		History
		keep int
		want string
	}{
		"without --keep":                {historyOf(100, 100, 100), 0, "[]"},
		"alike":                         {historyOf(100, 100, 100, 100), 2, "[1 2]"},
		"growing":                       {historyOf(50, 75, 100), 1, "[1 2]"},
		"the newest was cut short":      {historyOf(100, 100, 60), 1, "[1]"},
		"three were":                    {historyOf(100, 60, 60, 60), 1, "[]"},
		"they have become smaller":      {historyOf(100, 60, 60, 60, 60, 60), 1, "[2 3 4 5]"},
		"many small entries follow":     {historyOf(100, 100, 1, 1, 1, 1, 1, 1, 1), 2, "[]"},
		"then one that was cut short":   {historyOf(100, 1, 1, 1, 1, 60), 1, "[]"},
		"the newest has one copy":       {historyOf(100, 100).with(2, func(c *Checkpoint) { c.Exposed = true }), 1, "[]"},
		"a guess follows a command":     {historyOf(100, 100).with(1, marked(true)), 1, "[]"},
		"the newest is empty":           {historyOf(100, 0), 1, "[]"},
		"the newest is not durable":     {historyOf(100, 100).with(2, func(c *Checkpoint) { c.Clean = false }), 1, "[]"},
		"a small entry before each":     {historyOf(1, 100, 1, 100), 1, "[1 2]"},
		"the one that is left of those": {historyOf(1, 100), 1, "[]"},
		"one was written again":         {historyOf(100, 100, 100).with(1, func(c *Checkpoint) { c.Modified = 4 }), 1, "[2]"},
		"one is open":                   {historyOf(100, 100, 100).with(1, func(c *Checkpoint) { c.Clean = false }), 1, "[2]"},
		"its command failed":            {historyOf(100, 100).with(2, marked(false)), 1, "[]"},
		"its command succeeded":         {historyOf(100, 10).with(2, marked(true)), 1, "[1]"},
	} {
		if got := fmt.Sprint(c.Doomed(c.keep)); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}

func TestPeriodAndSizeAreLearnedFromWholeVersions(t *testing.T) {
	h := historyOf(100, 1, 100, 1, 100, 1, 100, 100).with(8, func(c *Checkpoint) { c.Writing = true })
	if h.Period() != 2 || h.Latest().Began != 7 || historyOf(100).Period() != 0 {
		t.Errorf("the period is %d, and the latest %d", h.Period(), h.Latest().Began)
	}
}

func TestRestartsCorrectTheExpectedMTBF(t *testing.T) {
	if got := MTBF(10*time.Hour, 2*time.Hour, 3); got != 3*time.Hour {
		t.Errorf("got %v", got)
	}
}

func TestDemandsAddUpOverTheLongestPeriod(t *testing.T) {
	if got := LoadOf([]Demand{{time.Hour, 1}, {20 * time.Minute, 10}, {0, 100}}); got != (Load{time.Hour, 131}) {
		t.Errorf("got %+v", got)
	}
}
