package test

import (
	"fmt"
	"slices"
	"testing"
)

const (
	filesPerDir = 1000
	windows     = 7
)

// compareWindows has two populations take turns, and prints their rates.
func compareWindows(call string, base, subject *population, window func(*population) float64) {
	rates := map[*population]samples{}
	turn := []*population{base, subject}
	for range windows {
		for _, p := range turn {
			rates[p] = append(rates[p], window(p))
		}
		slices.Reverse(turn)
	}
	printRow(call, rates[base].median(), rates[subject].median(), rates[subject].over(rates[base]).percent())
}

// Two clusters stand side by side, and one has a tenth of the other's files.
func BenchmarkScale(plain *testing.B) {
	b, files := newBench(plain), number("PLAIT_FILES", 5_000_000)
	if files%(10*filesPerDir) != 0 {
		b.Fatalf("PLAIT_FILES is %d: use a multiple of %d", files, 10*filesPerDir)
	}
	small := populate(newPlant(b), files/10/filesPerDir, filesPerDir)
	full := populate(newPlant(b), files/filesPerDir, filesPerDir)
	// The windows must not grow the small one by much.
	creates, stats := min(small.size()/50, 5000), min(small.size(), 10_000)
	printTable(fmt.Sprintf("%d calls at once. Medians of %d windows of %d creates or %d stats, and the quartiles of the share.", callers, windows, creates, stats),
		"", fmt.Sprint(small.size(), " files"), fmt.Sprint(full.size(), " files"), "share")
	compareWindows("creates a second", small, full, func(p *population) float64 { return p.createWindow(creates) })
	compareWindows("stats a second", small, full, func(p *population) float64 { return p.statWindow(stats) })

	var peaks, restarts [2]float64
	for i, p := range []*population{small, full} {
		for round := range 3 { // each kill follows changes, so that there is a log to replay
			p.create(callers, creates, false, func(i int) (uint64, string) { return p.dirs[i%len(p.dirs)], fmt.Sprint("late", round, "-", i) })
			peaks[i] = max(peaks[i], p.memory("meta1", "VmHWM")/mib)
			restarts[i] = max(restarts[i], p.restart(dirName(len(p.dirs)-1)+"/"+fileName(p.perDir-1)))
		}
		p.down()
	}
	printRow("the metadata server's peak memory, MiB", peaks[0], peaks[1], "")
	printRow("from SIGKILL to its first answer, worst of 3, s", restarts[0], restarts[1], "")
}
