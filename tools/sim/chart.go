package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"

	"github.com/plaitfs/plait/tools/sim/measured"
)

const (
	chartWidth, chartHeight = 820, 610
	plotWidth, plotHeight   = 310, 190
	treeColour, flatColour  = "#1565c0", "#c75b00"
)

var chartTitles = map[measured.Operation]string{
	measured.Create: "create with preallocation", measured.Remove: "remove",
	measured.Stat: "stat of a file that is being written", measured.StatFS: "statfs",
}

// axis is logarithmic, and runs between two powers of ten.
type axis struct{ low, high, length float64 }

func newAxis(values []float64, length float64) axis {
	low := math.Floor(math.Log10(slices.Min(values)))
	return axis{low, max(math.Ceil(math.Log10(slices.Max(values))), low+1), length}
}

func (a axis) place(value float64) float64 {
	return (math.Log10(value) - a.low) / (a.high - a.low) * a.length
}

func (a axis) ticks(visit func(place float64, label string)) {
	for power := int(a.low); power <= int(a.high); power++ {
		visit(a.place(math.Pow10(power)), strconv.FormatFloat(math.Pow10(power), 'f', -1, 64))
	}
}

// draw writes an SVG with a plot for each operation, all on the same axes.
func (p projection) draw(out io.Writer) {
	var servers, times []float64
	for _, at := range p.Points {
		servers, times = append(servers, float64(at.Servers)), append(times, at.Tree, at.Flat)
	}
	x, y := newAxis(servers, plotWidth), newAxis(times, plotHeight)
	fmt.Fprintf(out, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" width="%[1]d" font-family="sans-serif" font-size="12" text-anchor="middle">
<title>Simulated latency against servers, along a tree and from the client to each</title>
<rect width="%[1]d" height="%[2]d" fill="#fff"/>
<text x="410" y="22" font-size="14">%s</text>
<text x="410" y="40" fill="#555">The fit to real servers is off by %v. A line is level once the file is as wide as it can be.</text>
`, chartWidth, chartHeight, p.caption(), p.Fit)
	for i, operation := range measured.Operations {
		fmt.Fprintf(out, "<g transform=\"translate(%d %d)\">\n", 60+i%2*405, 90+i/2*275)
		drawAxes(out, chartTitles[operation], x, y)
		points := slices.DeleteFunc(slices.Clone(p.Points), func(at point) bool { return at.Operation != operation })
		drawLine(out, "flat", flatColour, -3, points, x, func(at point) float64 { return plotHeight - y.place(at.Flat) })
		drawLine(out, "tree", treeColour, 9, points, x, func(at point) float64 { return plotHeight - y.place(at.Tree) })
		fmt.Fprintln(out, "</g>")
	}
	fmt.Fprintln(out, "</svg>")
}

func drawAxes(out io.Writer, title string, x, y axis) {
	fmt.Fprintf(out, `<text x="%d" y="-12" font-size="14">%s</text><text x="%[1]d" y="%[3]d" fill="#555">I/O servers</text>`+
		`<text x="-8" y="-14" text-anchor="end" fill="#555">ms</text>`+"\n", plotWidth/2, title, plotHeight+36)
	x.ticks(func(place float64, label string) {
		fmt.Fprintf(out, `<path d="M%.1f 0V%d" stroke="#ddd"/><text x="%.1[1]f" y="%[3]d" fill="#555">%s</text>`+"\n", place, plotHeight, plotHeight+18, label)
	})
	y.ticks(func(place float64, label string) {
		fmt.Fprintf(out, `<path d="M0 %.1f H%d" stroke="#ddd"/><text x="-8" y="%.1f" text-anchor="end" fill="#555">%s</text>`+"\n",
			plotHeight-place, plotWidth, plotHeight-place+4, label)
	})
}

// drawLine names a line at its end, that far below it.
func drawLine(out io.Writer, name, colour string, below float64, points []point, x axis, y func(point) float64) {
	var corners, dots string
	var endX, endY float64
	for _, at := range points {
		endX, endY = x.place(float64(at.Servers)), y(at)
		corners += fmt.Sprintf(" %.1f,%.1f", endX, endY)
		dots += fmt.Sprintf(`<circle cx="%.1f" cy="%.1f" r="2.5"/>`, endX, endY)
	}
	fmt.Fprintf(out, `<g fill="%s"><polyline points="%s" fill="none" stroke="%[1]s" stroke-width="2"/>%[3]s<text x="%.1f" y="%.1f" text-anchor="start">%s</text></g>`+"\n",
		colour, corners[1:], dots, endX+7, endY+below, name)
}
