package test

import (
	"encoding/json"
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"github.com/plaitfs/plait/test/faults"
	"github.com/plaitfs/plait/test/faults/history"
)

// mutant is Plait with one safeguard taken out.
type mutant struct {
	name, file, text, replacement string
	kinds                         []faults.Kind // the faults that it guards against
}

var mutants = []mutant{
	{
		name: "segments are not synced", file: "server/store/flush.go",
		text: "err := s.volume.state.lostIf(call())", replacement: "var err error",
		kinds: []faults.Kind{faults.Power, faults.Blackout},
	},
	{
		name: "the generation of a loss is not checked", file: "client/sync.go",
		text: "d.LostAt > u.generation", replacement: "false",
		kinds: []faults.Kind{faults.Blackout},
	},
}

// build leaves the checkout as it is.
func (m mutant) build(t *testing.T, dir string) (binary string) {
	original, changed := filepath.Join(checkout, m.file), filepath.Join(dir, "changed.go")
	source := readText(t, original)
	if count := strings.Count(source, m.text); count != 1 {
		t.Fatalf("%s has %q %d times: point the mutant at its one place", m.file, m.text, count)
	}
	writeText(t, changed, strings.Replace(source, m.text, m.replacement, 1))
	overlay, err := json.Marshal(map[string]any{"Replace": map[string]string{original: changed}})
	must(t, err)
	writeText(t, filepath.Join(dir, "overlay.json"), string(overlay))
	binary = filepath.Join(dir, "plait")
	build := command(t, "go", "build", "-C", checkout, "-overlay", filepath.Join(dir, "overlay.json"), "-o", binary, "./tools/plait")
	build.Env = append(build.Env, "CGO_ENABLED=0")
	build.succeeds(t)
	return binary
}

func TestServersSoakTheHarnessCatchesEachMutant(t *testing.T) {
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			config := faultRun(t, number("PLAIT_MUTANT_FAULTS", 240))
			config.Binary, config.Kinds, config.PerRound = m.build(t, config.Dir), m.kinds, 24
			report, err := faults.Run(config)
			violation, caught := errors.AsType[*history.Violation](err)
			if !caught {
				t.Fatalf("no violation in %s; the run ended with: %v", report.Summary(), err)
			}
			t.Logf("caught, as it should be: %v", violation)
		})
	}
}
