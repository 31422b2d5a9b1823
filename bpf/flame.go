package bpf

import (
	"fmt"
	"hash/fnv"
	"html"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode"
)

const (
	flameWidth, flameMargin = 1200, 10
	rowHeight, headHeight   = 18, 36
	letterWidth             = 7.3
)

// flame is a frame, with all that has waited below it.
type flame struct {
	total    time.Duration
	children map[string]*flame
}

func (f *flame) add(frames []string, total time.Duration) {
	if f.total += total; len(frames) == 0 {
		return
	}
	if f.children == nil {
		f.children = map[string]*flame{}
	}
	if f.children[frames[0]] == nil {
		f.children[frames[0]] = &flame{}
	}
	f.children[frames[0]].add(frames[1:], total)
}

// FlameGraph draws the stacks as an SVG, each as wide as its time.
func FlameGraph(stacks []Stack) string {
	var root flame
	depth := 0
	for _, stack := range stacks {
		root.add(stack.Frames, stack.Total)
		depth = max(depth, len(stack.Frames))
	}
	height := headHeight + (depth+1)*rowHeight + flameMargin
	var svg strings.Builder
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" width="%[1]d" font-family="monospace" font-size="12">
<rect width="100%%" height="100%%" fill="#fff"/>
<text x="%[3]d" y="22" font-size="15">Waits for kernel locks: %v in all</text>
`, flameWidth, height, flameMargin, root.total.Round(time.Microsecond))
	if root.total > 0 {
		root.draw(&svg, "all", flameMargin, height-flameMargin-rowHeight, root.total)
	}
	return svg.String() + "</svg>\n"
}

func (f *flame) width(all time.Duration) float64 {
	return (flameWidth - 2*flameMargin) * float64(f.total) / float64(all)
}

func (f *flame) draw(svg *strings.Builder, name string, x float64, y int, all time.Duration) {
	width := f.width(all)
	if width < 0.2 {
		return
	}
	// XML has no escape for most control characters.
	label := []rune(strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return unicode.ReplacementChar
	}, name))
	hue := fnv.New32a()
	_, _ = hue.Write([]byte(name))
	fmt.Fprintf(svg, `<g><title>%s: %v, %.1f%%</title><rect x="%.1f" y="%d" width="%.1f" height="%d" fill="hsl(%d,85%%,68%%)" stroke="#fff" stroke-width=".5"/>`,
		html.EscapeString(string(label)), f.total.Round(time.Microsecond), 100*float64(f.total)/float64(all), x, y, width, rowHeight, 5+hue.Sum32()%45)
	if room := int((width - 6) / letterWidth); room >= 3 {
		if len(label) > room {
			label = append(label[:room-1], '…')
		}
		fmt.Fprintf(svg, `<text x="%.1f" y="%d">%s</text>`, x+3, y+13, html.EscapeString(string(label)))
	}
	svg.WriteString("</g>\n")
	for _, name := range slices.Sorted(maps.Keys(f.children)) {
		f.children[name].draw(svg, name, x, y-rowHeight, all)
		x += f.children[name].width(all)
	}
}
