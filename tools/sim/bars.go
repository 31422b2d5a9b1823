package main

import (
	"cmp"
	"fmt"
	"html"
	"io"
	"slices"

	"github.com/plaitfs/plait/tools/sim/checkpoints"
)

const (
	panelHeight, barsHeight = 215, 130
	barsLeft, barsWidth     = 20, 780
	widestBar               = 44
	labelledBar             = 30 // narrower ones have their values upright
)

// colourOf gives a policy the same colour in every panel, and other columns shades of blue.
func colourOf(table checkpoints.Table, column int) string {
	return cmp.Or(map[string]string{
		checkpoints.NoBypass.Name: "#64b5f6", checkpoints.NoVersions.Name: "#00897b", checkpoints.FIFO.Name: "#ad1457", checkpoints.LRU.Name: "#558b2f",
		checkpoints.MaxEff.Name: "#c75b00", checkpoints.MaxBW.Name: "#6a1b9a", checkpoints.Datawarp.Name: "#607d8b",
	}[table.Columns[column]], []string{"#1565c0", "#42a5f5", "#0d2f6b"}[column%3])
}

// drawBars writes an SVG with a panel for each table.
func drawBars(out io.Writer, tables []checkpoints.Table) {
	fmt.Fprintf(out, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" width="%[1]d" font-family="sans-serif" font-size="10">
<title>A simulated burst buffer</title>
<rect width="%[1]d" height="%[2]d" fill="#fff"/>
`, chartWidth, len(tables)*panelHeight+10)
	for i, table := range tables {
		fmt.Fprintf(out, "<g transform=\"translate(%d %d)\">\n", barsLeft, i*panelHeight)
		drawPanel(out, table)
		fmt.Fprintln(out, "</g>")
	}
	fmt.Fprintln(out, "</svg>")
}

func drawPanel(out io.Writer, table checkpoints.Table) {
	const base = panelHeight - 20
	fmt.Fprintf(out, `<text y="20" font-size="14">%s (simulated)</text><text x="%d" y="34" font-size="12" text-anchor="end">`, html.EscapeString(table.Title), barsWidth)
	for i, column := range table.Columns {
		fmt.Fprintf(out, `<tspan dx="10" fill="%s">■ %s</tspan>`, colourOf(table, i), html.EscapeString(column))
	}
	fmt.Fprintf(out, "</text><path d=\"M0 %d H%d\" stroke=\"#999\"/>\n", base, barsWidth)
	highest := 1e-9
	for _, row := range table.Rows {
		highest = max(highest, slices.Max(row.Values))
	}
	group := float64(barsWidth) / float64(len(table.Rows))
	width := min(group/(float64(len(table.Columns))+0.7), widestBar)
	for i, row := range table.Rows {
		middle := (float64(i) + 0.5) * group
		fmt.Fprintf(out, `<text x="%.1f" y="%d" text-anchor="middle" font-size="8">%s</text>`, middle, base+13, html.EscapeString(row.Label))
		for column, value := range row.Values {
			x, height := middle+(float64(column)-float64(len(row.Values))/2)*width, value/highest*barsHeight
			placed := fmt.Sprintf(`x="%.1f" y="%.1f" text-anchor="middle"`, x+width/2, base-height-3)
			if width < labelledBar {
				placed = fmt.Sprintf(`transform="translate(%.1f %.1f) rotate(-90)" font-size="8"`, x+width/2+2, base-height-2)
			}
			fmt.Fprintf(out, `<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="%s"/><text %s>`+table.Format+`</text>`,
				x, base-height, width-1, height, colourOf(table, column), placed, value)
		}
		fmt.Fprintln(out)
	}
}
