package test

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/tools/sim/checkpoints"
)

const burstJobs, burstPeriods, burstRanks, burstServers = 8, 5, 8, 2

// burst is eight jobs that write twice the flash's size in each period, to tiers whose rates are limited.
// They come within its first half, and each restarts in two of the periods, when all is quiet.
type burst struct {
	*cluster
	flash  int // of each server
	period time.Duration
	reader string

	sync.Mutex
	speeds, waits samples
	fullest       int
}

func (b *burst) size() int { return 2 * b.flash * burstServers / burstJobs }

// rates returns the four speeds of so many servers. They are in the paper's proportions, and the disks are busy for two thirds of a period.
func (b *burst) rates(servers int) (rates []any) {
	demote := 3 * float64(b.flash*servers) / b.period.Seconds()
	for _, part := range []float64{3.56, 3, 1.6, 0.08} {
		rates = append(rates, int(demote*part/1.6))
	}
	return rates
}

// The order of failing is not that of coming, and no two jobs are so alike that their restarts change it.
func (b *burst) mtbf(job int) time.Duration { return time.Hour << (2 * (job * 3 % burstJobs)) }

func (b *burst) start(job int) time.Duration { return b.period * time.Duration(job) / 2 / burstJobs }

func (b *burst) restarts(job int) []time.Duration {
	return []time.Duration{b.period * time.Duration(185+100*(job%2)) / 100, b.period * time.Duration(385+100*(job%2)) / 100}
}

func (b *burst) simulate(t *testing.T) checkpoints.Result {
	text := fmt.Sprintf("flash='%d'\nperiods=%d\n", b.flash*burstServers, burstPeriods) +
		fmt.Sprintf("write_max='%d'\nwrite_min='%d'\ndemote_max='%d'\ndemote_min='%d'\n", b.rates(burstServers)...)
	for job := range burstJobs {
		text += fmt.Sprintf("[[job]]\nsize='%d'\nperiod='%v'\nmtbf='%v'\nstart='%v'\nrestarts=['%v','%v']\n",
			b.size(), b.period, b.mtbf(job), b.start(job), b.restarts(job)[0], b.restarts(job)[1])
	}
	workload, err := checkpoints.Parse([]byte(text), 0)
	must(t, err)
	return checkpoints.Run(workload, checkpoints.Plait, 0)
}

func rankSeed(job, version, rank int) uint64 { return uint64(job<<16 | version<<8 | rank) }

// write has the ranks write side by side. Their turn has come when the first write returns.
func (b *burst) write(job, version int) error {
	dir, due := fmt.Sprintf("%s/job%d/%d", b.dir, job, version), time.Now()
	turn, failures := sync.OnceValue(time.Now), make([]error, burstRanks+1)
	failures[burstRanks] = os.Mkdir(dir, 0o755)
	var ranks sync.WaitGroup
	for rank := range burstRanks {
		ranks.Go(func() {
			f, err := os.Create(fmt.Sprint(dir, "/", rank))
			if err == nil {
				err = pour(f, rankSeed(job, version, rank), 0, 128*kib)
				turn()
				err = errors.Join(err, pour(f, rankSeed(job, version, rank), 128*kib, b.size()/burstRanks), f.Sync(), f.Close())
			}
			failures[rank] = err
		})
	}
	ranks.Wait()
	b.Lock()
	defer b.Unlock()
	b.speeds, b.waits = append(b.speeds, float64(b.size())/time.Since(turn()).Seconds()), append(b.waits, turn().Sub(due).Seconds())
	return errors.Join(failures...)
}

func (b *burst) readBack(t *testing.T, job, version int) {
	for rank := range burstRanks {
		wantNoise(t, fmt.Sprintf("%s/job%d/%d/%d", b.reader, job, version, rank), rankSeed(job, version, rank), b.size()/burstRanks)
	}
}

func (b *burst) runJob(t *testing.T, job int, began time.Time) {
	restarts := b.restarts(job)
	for version := range burstPeriods {
		time.Sleep(time.Until(began.Add(b.start(job) + time.Duration(version)*b.period)))
		must(t, b.write(job, version))
		if rewindWatchdog(); len(restarts) > 0 && restarts[0] < time.Duration(version+1)*b.period {
			time.Sleep(time.Until(began.Add(restarts[0])))
			b.readBack(t, job, version)
			restarts = restarts[1:]
		}
	}
}

// addFlash gives each server a tmpfs with room to spare, which tells at any instant how much is taken, by removed files too.
func (b *burst) addFlash(t *testing.T) {
	b.down(t)
	for _, node := range ioNodes[:burstServers] {
		dir := b.state + "/" + node + "/fast"
		must(t, errors.Join(os.Mkdir(dir, 0o700), unix.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprint("size=", 2*b.flash))))
		need(t, "a tmpfs with extended attributes (Linux 6.6)", unix.Setxattr(dir, "user.probe", []byte("x"), 0))
	}
	b.options = append(b.options, fmt.Sprint("--fast-size=", b.flash))
	b.up(t)
}

// playBurst checks all but speed, and returns the part of the restarts that flash served.
func playBurst(t *testing.T, flash int, period time.Duration) (b *burst, hits float64) {
	b = &burst{cluster: newCluster(t, "--io", fmt.Sprint(burstServers)), flash: flash, period: period}
	b.addFlash(t)
	b.reader = b.mount(t)
	b.run(t, "job", "calibrate", fmt.Sprintf("--set=%d,%d,%d,%d", b.rates(1)...)).succeeds(t)
	plait(t, "layout", "set", "--stripe-size=128k", b.dir).succeeds(t)
	var jobs []func(*testing.T)
	began := sync.OnceValue(time.Now)
	for job := range burstJobs {
		b.addJob(t, fmt.Sprint("job", job), fmt.Sprint("--size=", b.size()), fmt.Sprint("--period=", period), fmt.Sprint("--mtbf=", b.mtbf(job)))
		jobs = append(jobs, func(t *testing.T) { b.runJob(t, job, began()) })
	}
	during(t, func(t *testing.T) { together(t, jobs...) }, func(t *testing.T) {
		for _, node := range ioNodes[:burstServers] {
			var stat unix.Statfs_t
			must(t, unix.Statfs(b.state+"/"+node+"/fast", &stat))
			b.fullest = max(b.fullest, int(stat.Blocks-stat.Bfree)*int(stat.Bsize))
		}
		time.Sleep(period / 1000)
	})
	if b.fullest > flash || b.fullest < flash/2 {
		t.Errorf("a flash of %d bytes held %d at its fullest", flash, b.fullest)
	}
	var read, fromFlash int
	eventually(t, "the restarts are noticed", func() bool {
		read, fromFlash = 0, 0
		for _, job := range b.jobs(t).Jobs {
			read, fromFlash = read+job.RestartBytes, fromFlash+job.RestartFlashBytes
		}
		return read >= 2*burstJobs*b.size()*3/4
	})
	for job := range burstJobs {
		for version := range burstPeriods {
			rewindWatchdog()
			b.readBack(t, job, version)
		}
	}
	b.wantSound(t)
	return b, float64(fromFlash) / float64(read)
}

func TestServersTakeTwiceTheirFlashInEachPeriod(t *testing.T) { playBurst(t, 8*mib, time.Second) }

// It prints its speeds beside the simulator's, and demands nothing of them.
func TestSoakEitherFrontEndWritesTwiceTheFlashInEachPeriod(t *testing.T) {
	flash := number("PLAIT_FLASH_MIB", sizes{32, 256, 32, 256}.pick()) * mib
	period := time.Duration(number("PLAIT_PERIOD", sizes{60, 30, 60, 30}.pick())) * time.Second
	played, hits := playBurst(t, flash, period)
	simulated := played.simulate(t)
	printTable(fmt.Sprintf("%d periods of %v, %d servers with %d MiB of flash each, through %s. The flash was at most %.1f%% full.",
		burstPeriods, period, burstServers, flash/mib, frontEnd(), 100*float64(played.fullest)/float64(flash)), "", "measured", "simulated", "difference")
	row := func(name string, measured, simulated float64) {
		printRow(name, fmt.Sprintf("%.2f", measured), fmt.Sprintf("%.2f", simulated), fmt.Sprintf("%+.1f%%", 100*(measured/simulated-1)))
	}
	row("checkpoint speed, MiB/s", played.speeds.mean()/mib, simulated.Speed/mib)
	row("restart hits, %", 100*hits, 100*simulated.Hits)
	row("mean wait, s", played.waits.mean(), simulated.Wait)
}

func (s samples) mean() (mean float64) {
	for _, value := range s {
		mean += value / float64(len(s))
	}
	return mean
}
