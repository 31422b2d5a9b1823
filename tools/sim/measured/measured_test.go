package measured

import (
	"reflect"
	"regexp"
	"strings"
	"testing"
)

func TestWhatCannotHaveBeenMeasuredIsRefused(t *testing.T) {
	for _, damage := range []struct{ pattern, with, words string }{
		{`"cores":\d+`, `"cores":0`, "cores is 0"},
		{`"burst":\d+`, `"burst":-1`, "burst is -1"},
		{`"burst"`, `"bust"`, "unknown field"},
		{`"create"`, `"rename"`, `"rename"`},
		{`"statfs"`, `"stat"`, "no run of statfs"},
		{`"servers":\d+`, `"servers":1000`, "run 1: servers is 1000"},
		{`"mbit":\d+`, `"mbit":0`, "mbit is 0"},
		{`"flat_ms":[\d.]+`, `"flat_ms":0`, "the times"},
		{`\]\}`, `]}]`, "more follows"},
		{`\]\}`, ``, "EOF"},
	} {
		_, err := Parse(regexp.MustCompile(damage.pattern).ReplaceAll(Committed, []byte(damage.with)))
		if err == nil || !strings.Contains(err.Error(), damage.words) {
			t.Errorf("with %s: got %v, want an error that says %q", damage.with, err, damage.words)
		}
	}
}

func FuzzWhatIsParsedSurvivesEncoding(f *testing.F) {
	f.Add(Committed)
	f.Fuzz(func(t *testing.T, text []byte) {
		runs, err := Parse(text)
		if err != nil {
			return
		}
		if text, err = runs.Encode(); err != nil {
			t.Fatal(err)
		}
		if again, err := Parse(text); err != nil || !reflect.DeepEqual(runs, again) {
			t.Fatalf("%+v came back as %+v, %v", runs, again, err)
		}
	})
}
