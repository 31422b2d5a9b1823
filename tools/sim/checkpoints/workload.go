// Package checkpoints plays jobs' checkpoints against a burst buffer, on a virtual clock. It runs the servers' own scheduler.
//
// The cluster is one server with all its flash, and bytes flow evenly: there are no segments, networks or syncs. Restarts take no time.
package checkpoints

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/server/burst"
)

const (
	formatVersion  = 1
	defaultPeriods = 3
	maxPeriods     = 100
	maxCheckpoints = 20_000
	longestPeriod  = 7 * 24 * time.Hour
	longestMTBF    = 100 * 365 * 24 * time.Hour
)

// Workload is a buffer, and the jobs that use it.
type Workload struct {
	Flash   int64
	Speeds  burst.Speeds
	Periods int // of the longest
	Jobs    []Job
}

// Job writes a checkpoint at Start, and in each period after.
type Job struct {
	Size                int64
	Start, Period, MTBF time.Duration
	// Restarts are the times of those to measure. If no job has any, the hits are those to be expected of random failures.
	Restarts []time.Duration
}

// Load returns what the jobs write in the longest of their periods.
func (w Workload) Load() burst.Load {
	demands := make([]burst.Demand, len(w.Jobs))
	for i, job := range w.Jobs {
		demands[i] = burst.Demand{Period: job.Period, Bytes: float64(job.Size)}
	}
	return burst.LoadOf(demands)
}

// file is a workload as it is typed. A size or a time may be a number or a string.
type file struct {
	Version   int
	Flash     any
	WriteMax  any `toml:"write_max"`
	WriteMin  any `toml:"write_min"`
	DemoteMax any `toml:"demote_max"`
	DemoteMin any `toml:"demote_min"`
	Periods   *int
	Job       []group
}

type group struct {
	Name                                string
	Count, Nodes                        *int
	Size, Period, MTBF, Start, Interval any
	Restarts                            []any
}

// reader keeps the first problem with the values that it has read.
type reader struct {
	where string
	err   error
}

func (r *reader) fail(format string, args ...any) {
	r.err = cmp.Or(r.err, fmt.Errorf(r.where+format, args...))
}

// amount refuses a bare number, which is more likely in GB than in bytes.
func (r *reader) amount(name string, value any, least int64) int64 {
	text, _ := value.(string)
	n, err := settings.ParseRate(text)
	if value == nil {
		r.fail(`%s is missing: add it, as in %[1]s = "80GiB"`, name)
	} else if err != nil || n < least {
		r.fail(`%s is %v: write a size of %s or more with its unit, in quotes, such as "1.6GiB"`, name, value, settings.FormatSize(uint64(least)))
	}
	return n
}

func (r *reader) span(name string, value any, least, most time.Duration) time.Duration {
	if value == nil {
		r.fail(`%s is missing: add it, as in %[1]s = "30m"`, name)
	}
	d, err := settings.ParseDuration(name, fmt.Sprint(value), least, most)
	if err != nil {
		r.fail("%v", err)
	}
	return d
}

func (r *reader) count(name string, value *int, otherwise, most int) int {
	if value == nil {
		return otherwise
	} else if *value < 1 || *value > most {
		r.fail("%s is %d: use 1 to %d", name, *value, most)
		return otherwise
	}
	return *value
}

// Parse reads a workload file, in UTF-8, or in UTF-16 with a byte-order mark. The seed draws the MTBFs that it gives as a range.
func Parse(text []byte, seed uint64) (w Workload, err error) {
	if text, _, err = transform.Bytes(unicode.BOMOverride(transform.Nop), text); err != nil {
		return w, err
	}
	typed := file{Version: formatVersion}
	err = toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(&typed)
	if typed.Version != formatVersion {
		return w, fmt.Errorf("version is %d, and this sim reads version %d", typed.Version, formatVersion)
	} else if err != nil {
		return w, explain(err)
	}
	const mib = 1 << 20
	var r reader
	w.Flash, w.Periods = r.amount("flash", typed.Flash, mib), r.count("periods", typed.Periods, defaultPeriods, maxPeriods)
	w.Speeds = burst.Speeds{
		WriteMax: float64(r.amount("write_max", typed.WriteMax, mib)), WriteMin: float64(r.amount("write_min", typed.WriteMin, mib)),
		DemoteMax: float64(r.amount("demote_max", typed.DemoteMax, mib)), DemoteMin: float64(r.amount("demote_min", typed.DemoteMin, 0)),
	}
	if !w.Speeds.Sound() {
		r.fail("write_min is above write_max, or demote_min above demote_max: swap them")
	}
	random := rand.New(rand.NewPCG(seed, 0))
	for i := 0; i < len(typed.Job) && len(w.Jobs) <= wire.MaxJobs; i++ {
		r.where = strings.ReplaceAll(fmt.Sprintf("job %d %q: ", i+1, typed.Job[i].Name), "%", "%%")
		w.Jobs = append(w.Jobs, r.jobs(typed.Job[i], random)...)
	}
	if r.where = ""; len(w.Jobs) == 0 || len(w.Jobs) > wire.MaxJobs {
		r.fail("a workload has 1 to %d jobs: give each kind a [[job]] table, with its size, period and count", wire.MaxJobs)
	}
	if r.err != nil {
		return w, r.err
	}
	return w, w.check()
}

func (r *reader) jobs(g group, random *rand.Rand) (jobs []Job) {
	count := r.count("count", g.Count, 1, wire.MaxJobs)
	job := Job{Size: r.amount("size", g.Size, 1<<20), Period: r.span("period", g.Period, time.Second, longestPeriod)}
	job.Start = r.span("start", cmp.Or[any](g.Start, 0), 0, longestPeriod)
	interval := job.Period / time.Duration(count)
	if g.Interval != nil {
		interval = r.span("interval", g.Interval, 0, job.Period)
	}
	for _, at := range g.Restarts {
		job.Restarts = append(job.Restarts, r.span("a restart", at, 0, maxPeriods*longestPeriod))
	}
	least := burst.NodeMTBF / time.Duration(r.count("nodes", g.Nodes, 1, 10_000_000))
	most := least
	if g.MTBF != nil && g.Nodes != nil {
		r.fail("nodes and mtbf both say how often it fails: give one")
	} else if g.MTBF != nil {
		first, second, _ := strings.Cut(fmt.Sprint(g.MTBF), "..")
		least = r.span("mtbf", first, time.Second, longestMTBF)
		most = r.span("mtbf", cmp.Or(second, first), least, longestMTBF)
	}
	for i := 0; i < count && r.err == nil; i++ {
		job.MTBF = least + time.Duration(random.Int64N(int64(most-least)+1))
		jobs, job.Start = append(jobs, job), job.Start+interval
	}
	return jobs
}

func (w Workload) end() time.Duration { return time.Duration(w.Periods) * w.Load().Period }

// check bounds the time that a run takes.
func (w Workload) check() error {
	var checkpoints, seconds float64
	for _, job := range w.Jobs {
		count := float64(w.end()) / float64(job.Period)
		checkpoints, seconds = checkpoints+count, seconds+count*float64(job.Size)*(1/w.Speeds.WriteMin+1/w.Speeds.DemoteMax)
		if job.Start >= w.end() {
			return fmt.Errorf("a job starts at %s, when the run is over: lower start or interval, or raise periods", settings.FormatDuration(job.Start))
		}
	}
	if checkpoints > maxCheckpoints || seconds > maxTicks*w.tick().Seconds() {
		return fmt.Errorf("%.0f checkpoints that take %.0f hours to write and demote are too much to simulate: lower periods, or check the units",
			checkpoints, seconds/3600)
	}
	return nil
}

func explain(err error) error {
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		line, _ := unknown.Errors[0].Position()
		return fmt.Errorf("line %d: unknown key %q; a workload has version, flash, write_max, write_min, demote_max, demote_min and periods, "+
			"and then each [[job]] has name, count, size, period, nodes, mtbf, start, interval and restarts", line, strings.Join(unknown.Errors[0].Key(), "."))
	}
	if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := bad.Position()
		return fmt.Errorf(`line %d: %s; lines look like count = 8 or size = "80GiB", in UTF-8`, line, strings.TrimPrefix(bad.Error(), "toml: "))
	}
	return err
}
