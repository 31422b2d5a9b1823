package board

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/plaitfs/plait/internal/settings"
)

// The units of a chart's view box.
const (
	chartWidth  = 1000
	chartHeight = 100
)

type series struct {
	name  string
	value func(point) float64
}

type chart struct {
	Top, From, To string
	Lines         []line
}

type line struct{ Name, Path, Now string }

// draw returns nil until there are two points. Its scale reaches top, or else the next power of two. An outage leaves a gap.
func draw(points []point, unit string, top float64, all ...series) *chart {
	if len(points) < 2 {
		return nil
	}
	first, last := points[0], points[len(points)-1]
	if top == 0 {
		top = 1 << 20
		for _, s := range all {
			for _, p := range points {
				top = max(top, math.Exp2(math.Ceil(math.Log2(s.value(p)))))
			}
		}
	}
	c := &chart{Top: settings.FormatSize(uint64(top)) + unit, From: first.time.Format(time.TimeOnly), To: last.time.Format(time.TimeOnly)}
	for _, s := range all {
		var path strings.Builder
		for i, p := range points {
			step := "L"
			if i == 0 || !points[i-1].known || !p.known {
				step = "M"
			}
			fmt.Fprintf(&path, "%s%.1f %.1f", step, chartWidth*p.time.Sub(first.time).Seconds()/last.time.Sub(first.time).Seconds(), chartHeight*(1-min(s.value(p)/top, 1)))
		}
		c.Lines = append(c.Lines, line{s.name, path.String(), settings.FormatSize(uint64(s.value(last))) + unit})
	}
	return c
}
