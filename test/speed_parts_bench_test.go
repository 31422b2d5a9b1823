package test

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	jobs "github.com/plaitfs/plait/tools/bench"
)

func layersBinary() string { return filepath.Join(checkout, "build/layers/plait") }

func BenchmarkSpeedOfEachLayer(plain *testing.B) {
	a := newArena(newBench(plain))
	stops := [][2]string{{"daemon", "the daemon"}, {"socket", "the socket"}, {"server", "the server, before its disk"}, {"", "nothing"}}
	var clusters []contender
	var all []*scores
	for _, stop := range stops {
		plain.Setenv("PLAIT_STOP_AT", stop[0])
		clusters, all = append(clusters, a.startPlait(layersBinary(), "fuse", 1)), append(all, newScores())
	}
	for range number("PLAIT_TURNS", 3) {
		for i, c := range clusters {
			a.play(c, jobs.Plan{Size: fullPlan.Size, Unchecked: true, Only: isStream}, all[i])
		}
	}
	defer figures("layers")()
	printHeadings("one stream stops at", "write, MiB/s", "CPU s/GiB", "read, MiB/s", "CPU s/GiB")
	for i, s := range all {
		const write, read = "write, 1 stream", "read, 1 stream"
		printRow(stops[i][1], s.rates[write].spread(), s.cpu[write].median(), s.rates[read].spread(), s.cpu[read].median())
	}
}

func BenchmarkSpeedWithEncryption(plain *testing.B) {
	a, all := newArena(newBench(plain)), []*scores{newScores(), newScores()}
	open, encrypted := a.startPlait(plaitBinary, "fuse", 1), contender{dir: a.newDir(), other: a.newDir()}
	for _, dir := range []string{encrypted.dir, encrypted.other} {
		a.run(plaitBinary, "mount", "--config", open.config, "-o", "client=fuse,encrypt", dir)
	}
	plan := jobs.Plan{Size: fullPlan.Size, Random: fullPlan.Random, Only: func(job string) bool { return isStream(job) || strings.Contains(job, "random") }}
	for range number("PLAIT_TURNS", 3) {
		a.play(open, plan, all[0])
		a.play(encrypted, plan, all[1])
	}
	defer figures("encryption")()
	printHeadings("work", "in the clear", "encrypted", "ratio", "CPU s/GiB: in the clear", "encrypted")
	for _, job := range all[0].jobs {
		row := []any{all[0].label(job), all[0].rates[job].spread(), all[1].rates[job].spread(), fmt.Sprintf("%.2f×", all[1].rates[job].over(all[0].rates[job]).median()), "", ""}
		if isStream(job) {
			row[4], row[5] = all[0].cpu[job].median(), all[1].cpu[job].median()
		}
		printRow(row...)
	}
}

func BenchmarkSpeedGrowth(plain *testing.B) {
	const megabits = 100
	counts, all := []int{1, 2, 4, 8}, []*scores{}
	for _, servers := range counts {
		all = append(all, newScores())
		plain.Run(fmt.Sprint(servers), func(plain *testing.B) {
			s, a := newShaped(plain, servers, 1), arena{bench: newBench(plain)}
			s.shape(megabits*1e6, s.IO...)
			c := contender{dir: s.mount(), other: s.mount()}
			for range number("PLAIT_TURNS", 3) {
				a.play(c, jobs.Plan{Size: int64(servers) * 48 * mib, Only: isStream}, all[len(all)-1])
			}
		})
	}
	var bars []bar
	end := figures("growth")
	printHeadings("I/O servers", "write, MiB/s", "of linear", "read, MiB/s", "of linear")
	for i, s := range all {
		row := []any{counts[i]}
		for _, job := range s.jobs {
			gain := s.rates[job].median() / all[0].rates[job].median()
			row = append(row, s.rates[job].spread(), fmt.Sprintf("%.0f%%", 100*gain/float64(counts[i])))
			bars = append(bars, bar{fmt.Sprint(job, ", width ", counts[i]), gain, float64(counts[i])})
		}
		printRow(row...)
	}
	end()
	defer figures("growth.svg")()
	slices.SortStableFunc(bars, func(a, b bar) int { return strings.Compare(a.label[:4], b.label[:4]) })
	drawBars("Speed on shaped links, as a multiple of one server's; the marks are linear", bars)
}

func BenchmarkSpeedAtTenTimesTheWork(plain *testing.B) {
	a := newArena(newBench(plain))
	c, times := a.startPlait(plaitBinary, "fuse", 1), []int{1, 10}
	all, packed := []*scores{newScores(), newScores()}, []archive{a.newArchive(1), a.newArchive(10)}
	for range number("PLAIT_TURNS", 3) {
		for i, factor := range times {
			plan := jobs.Plan{Size: int64(factor) * 256 * mib, Files: factor * fullPlan.Files}
			plan.Only = func(job string) bool { return !strings.Contains(job, "random") }
			a.play(c, plan, all[i])
			a.playTree(c, packed[i], all[i])
			time.Sleep(5 * time.Second) // for the servers to free what was removed
		}
	}
	defer figures("tenfold")()
	printHeadings("work", "seconds", "at ten times the work", "ratio")
	for _, job := range all[0].jobs {
		printRow(job, all[0].took[job].median(), all[1].took[job].median(), fmt.Sprintf("%.1f×", all[1].took[job].median()/all[0].took[job].median()))
	}
	peaks := map[string]float64{}
	for command, peak := range c.peaks() {
		role := "a daemon"
		if strings.Contains(command, "/meta1") {
			role = "the metadata server"
		} else if strings.Contains(command, " serve ") {
			role = "an I/O server"
		}
		peaks[role] = max(peaks[role], peak)
	}
	fmt.Println()
	printHeadings("peak memory, MiB", "a daemon", "the metadata server", "an I/O server")
	printRow("", peaks["a daemon"], peaks["the metadata server"], peaks["an I/O server"])
}

func BenchmarkFrontEnds(plain *testing.B) {
	a := newArena(newBench(plain))
	if frontEnd() != "kernel" {
		plain.Skip("this needs the module")
	}
	clusters, all := []contender{a.startPlait(plaitBinary, "kernel", 1), a.startPlait(plaitBinary, "fuse", 1)}, []*scores{newScores(), newScores()}
	plan := jobs.Plan{Size: int64(sizes{32, 1024, 32, 1024}.pick()) * mib, Files: sizes{1000, 4000, 1000, 4000}.pick(), Random: 3 * time.Second}
	plan.Only = func(job string) bool { return !strings.Contains(job, " file") }
	for range number("PLAIT_TURNS", 3) {
		for i, c := range clusters {
			a.play(c, plan, all[i])
		}
	}
	defer figures("front-ends")()
	printHeadings("work", "the module", "FUSE", "ratio")
	for _, job := range all[0].jobs {
		printRow(all[0].label(job), all[0].rates[job].spread(), all[1].rates[job].spread(), fmt.Sprintf("%.1f×", all[0].rates[job].over(all[1].rates[job]).median()))
	}
}

// BenchmarkProfile is the work that guides the build.
func BenchmarkProfile(plain *testing.B) {
	a := newArena(newBench(plain))
	c, packed := a.startPlait(layersBinary(), "fuse", 2), a.newArchive(3)
	a.play(c, jobs.Plan{Size: gib, Files: 30000, Random: 3 * time.Second}, newScores())
	a.playTree(c, packed, newScores())
	time.Sleep(5 * time.Second) // for the last profiles
}
