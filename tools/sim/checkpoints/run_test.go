package checkpoints

import (
	"math"
	"os"
	"strings"
	"testing"
	"time"
)

const small = `
flash = "100MiB"
write_max = "100MiB/s"
write_min = "80MiB/s"
demote_max = "40MiB/s"
demote_min = "0"

[[job]]
count = 4
size = "50MiB"
period = 10
mtbf = "1h..9h"
`

func parse(t *testing.T, text string) Workload {
	t.Helper()
	w, err := Parse([]byte(text), 1)
	if err != nil {
		t.Fatal(err)
	}
	return w
}

func near(t *testing.T, what string, got, want float64) {
	t.Helper()
	if math.Abs(got-want) > 0.02*want+0.01 {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

// Each of these can be worked out by hand.
func TestBaselinesTakeTheTimeThatTheirRulesSay(t *testing.T) {
	w := parse(t, "periods = 1\n"+small+"interval = 0")
	const mib = 1 << 20
	always, idle, dedicated := Run(w, MaxEff, 0), Run(w, MaxBW, 0), Run(w, Datawarp, 0)
	near(t, "the speed beside demotion", always.Speed/mib, 80)
	near(t, "the wait for three turns", always.LongWait, 3*50.0/80)
	near(t, "the speed with none", idle.Speed/mib, 100)
	near(t, "the wait for three turns and room for two", idle.LongWait, 3*50.0/100+2*50.0/40)
	near(t, "the jobs that fit", float64(dedicated.Jobs), 2)
	near(t, "their speed side by side", dedicated.Speed/mib, 50)
}

func TestHitsAreThoseOfTheJobsThatStayOnFlash(t *testing.T) {
	w := parse(t, "periods = 1\n"+small)
	for i, hours := range []int{1, 2, 4, 4} {
		w.Jobs[i].MTBF = time.Duration(hours) * time.Hour
	}
	near(t, "the hits of the two oldest", Run(w, FIFO, 0).Hits, (0.25+0.25)/2)
	near(t, "those with the two coldest sent to disk", Run(w, Plait, 0).Hits, (1+0.5)/2)
	w.Jobs[0].Restarts, w.Jobs[3].Restarts = []time.Duration{9 * time.Second, 20 * time.Second}, []time.Duration{20 * time.Second}
	near(t, "those of the restarts that are listed", Run(w, Plait, 0).Hits, 2.0/3)
}

func TestThePapersBufferTakesWhatItsEquationsSay(t *testing.T) {
	for count, fits := range map[int]bool{85: true, 86: false} { // 2.14 times 40
		if r := Run(paperWorkload(map[time.Duration]int{paperPeriod: count}, 0, 1, 0), NoBypass, 0); (r.Full == 0) != fits {
			t.Errorf("%d checkpoints in a row are without room for %v s", count, r.Full)
		}
	}
}

func TestAStudySaysWhenNoFlashIsEnough(t *testing.T) {
	w := parse(t, "periods = 1\n"+strings.NewReplacer("count = 4", "count = 2", "period = 10", "period = 3").Replace(small))
	if a := Study(w, 0); !a.Sustainable || a.ForSpeed < 1 || a.ForSpeed > a.Demand || a.ForHits < a.ForSpeed {
		t.Errorf("got %+v", a)
	}
	w.Speeds.DemoteMax /= 2
	if a := Study(w, 0); a.Sustainable || a.ForSpeed != 0 {
		t.Errorf("got %+v", a)
	}
}

var mistakes = map[[2]string]string{
	{`flash = "100MiB"`, ``}:                  "flash is missing",
	{`"100MiB"`, `100`}:                       "with its unit",
	{`"80MiB/s"`, `"8GiB/s"`}:                 "swap",
	{`count`, `cuont`}:                        `line 9: unknown key "job.cuont"`,
	{`count = 4`, `count = 0`}:                "count is 0",
	{`count = 4`, `count = "four"`}:           "line 9",
	{`period = 10`, `period = "soon"`}:        "use a time",
	{`1h..9h`, `9h..1h`}:                      "mtbf",
	{`count = 4`, `nodes = 4`}:                "give one",
	{`count = 4`, `start = "1d"`}:             "the run is over",
	{`"50MiB"`, `"50PiB"`}:                    "check the units",
	{`flash =`, "version = 2\nnew=1\nflash="}: "reads version 1",
}

func TestAMistakeInAWorkloadIsNamed(t *testing.T) {
	for change, want := range mistakes {
		if _, err := Parse([]byte(strings.Replace(small, change[0], change[1], 1)), 1); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q for %q: got %v, want %q", change[1], change[0], err, want)
		}
	}
}

func TestTheManualsWorkloadIsReadAsEditorsWriteIt(t *testing.T) {
	text, err := os.ReadFile("../../../docs/workload.toml")
	if err != nil {
		t.Fatal(err)
	}
	w := parse(t, "\ufeff"+strings.ReplaceAll(string(text), "\n", "\r\n"))
	near(t, "the demand", w.Load().Demand/(1<<30), 6*2*200+30*80)
	near(t, "write_max", w.Speeds.WriteMax/(1<<30), 3.56)
	near(t, "the last start", w.Jobs[35].Start.Minutes(), 29)
}

func FuzzParse(f *testing.F) {
	for change := range mistakes {
		f.Add([]byte(strings.Replace(small, change[0], change[1], 1)))
	}
	f.Add([]byte(small))
	f.Fuzz(func(t *testing.T, text []byte) {
		if w, err := Parse(text, 1); err == nil && (len(w.Jobs) == 0 || !w.Speeds.Sound() || w.Flash <= 0 || w.end() <= 0 || w.Jobs[0].MTBF <= 0) {
			t.Errorf("took %+v", w)
		}
	})
}
