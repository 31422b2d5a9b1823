package test

import (
	"fmt"
	"html"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// bench is what the benchmarks that print tables have in common.
type bench struct{ *testing.B }

func newBench(b *testing.B) bench {
	if notIsolated != nil {
		b.Skipf("this needs root, for namespaces of its own: %v", notIsolated)
	}
	b.ReportMetric(0, "ns/op")
	return bench{b}
}

func (b bench) must(err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

func (b bench) eventually(what string, holds func() bool) {
	b.Helper()
	for start := time.Now(); !holds(); time.Sleep(5*time.Millisecond + time.Since(start)/100) {
		if time.Since(start) > 10*patience {
			b.Fatalf("timed out waiting until %s", what)
		}
	}
}

// warmMemory touches and frees that much. A virtual machine hands free pages back to its host, and their next use is slow.
func (b bench) warmMemory(size int) {
	pages, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_POPULATE)
	b.must(err)
	b.must(unix.Munmap(pages))
}

func millisecondsOf(work func()) float64 {
	start := time.Now()
	work()
	return time.Since(start).Seconds() * 1000
}

// samples holds a figure for each turn.
type samples []float64

func (s samples) quantile(q float64) float64 {
	return slices.Sorted(slices.Values(s))[int(q*float64(len(s)-1)+0.5)]
}

func (s samples) median() float64 { return s.quantile(0.5) }

// over returns the ratio in each turn, which a slow spell of the machine moves less than it does either side.
func (s samples) over(base samples) (ratios samples) {
	for i := range s {
		ratios = append(ratios, s[i]/base[i])
	}
	return ratios
}

// spread gives the median, the least and the most.
func (s samples) spread() string {
	if len(s) == 0 {
		return ""
	}
	format := "%.0f (%.0f–%.0f)"
	if s.median() < 100 {
		format = "%.1f (%.1f–%.1f)"
	}
	return fmt.Sprintf(format, s.median(), slices.Min(s), slices.Max(s))
}

// percent gives the median, and the quartiles.
func (s samples) percent() string {
	return fmt.Sprintf("%.0f%% (%.0f–%.0f)", 100*s.median(), 100*s.quantile(0.25), 100*s.quantile(0.75))
}

// interval gives the geometric mean of ratios, and two standard errors to either side of it.
func (s samples) interval() string {
	var sum, squares float64
	for _, ratio := range s {
		sum, squares = sum+math.Log(ratio), squares+math.Log(ratio)*math.Log(ratio)
	}
	count := float64(len(s))
	mean, margin := sum/count, 2*math.Sqrt((squares-sum*sum/count)/(count-1)/count)
	return fmt.Sprintf("%.1f%% (%.1f–%.1f)", 100*math.Exp(mean), 100*math.Exp(mean-margin), 100*math.Exp(mean+margin))
}

// printTable begins a table in Markdown. A benchmark's log would be cut short.
func printTable(title string, headings ...any) {
	fmt.Printf("\n%s\n\n", title)
	printHeadings(headings...)
}

func printHeadings(headings ...any) {
	printRow(headings...)
	fmt.Println(strings.Repeat("|---", len(headings)) + "|")
}

func printRow(cells ...any) {
	for _, cell := range cells {
		format := "| %v "
		if figure, ok := cell.(float64); ok && figure < 100 {
			format = "| %.3g "
		} else if ok {
			format = "| %.0f "
		}
		fmt.Printf(format, cell)
	}
	fmt.Println("|")
}

// figures begins a block for scripts/publish-figures.
func figures(name string) (end func()) {
	fmt.Printf("\n<!-- figures %s -->\n", name)
	return func() { fmt.Println("<!-- end -->") }
}

type bar struct {
	label       string
	value, mark float64
}

// drawBars prints an SVG of multiples, with a line at 1.
func drawBars(title string, bars []bar) {
	const left, width, top, step = 270, 440, 34, 20
	most := 1.0
	for _, b := range bars {
		most = max(most, b.value, b.mark)
	}
	bottom := top + step*len(bars)
	fmt.Printf(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 760 %d" width="760" font-family="sans-serif" font-size="12">
<title>%s</title><rect width="760" height="%[1]d" fill="#fff"/><text x="10" y="20" font-size="14">%[2]s</text>
`, bottom+10, html.EscapeString(title))
	for i, b := range bars {
		y := top + step*i
		fmt.Printf(`<text x="%d" y="%d" text-anchor="end">%s</text>`, left-48, y+12, html.EscapeString(b.label))
		fmt.Printf(`<text x="%d" y="%d" text-anchor="end" font-weight="bold">%.1f×</text>`, left-6, y+12, b.value)
		fmt.Printf(`<rect x="%d" y="%d" width="%.1f" height="15" fill="#1565c0"/>`, left, y, b.value/most*width)
		if b.mark > 0 {
			fmt.Printf(`<path d="M%.1f %d v19" stroke="#c75b00" stroke-width="3"/>`, left+b.mark/most*width, y-2)
		}
		fmt.Println()
	}
	fmt.Printf("<path d=\"M%.1f %d V%d\" stroke=\"#999\"/>\n</svg>\n", left+width/most, top-4, bottom)
}
