package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"

	"github.com/spf13/cobra"
)

// page is a report for people.
type page struct{ strings.Builder }

// row adds a line of cells, which line up with those of its neighbours.
func (p *page) row(cells ...any) {
	for i, cell := range cells {
		if i > 0 {
			p.WriteByte('\t')
		}
		p.WriteString(printable(fmt.Sprint(cell)))
	}
	p.WriteByte('\n')
}

func (p *page) line(format string, args ...any) { p.row(fmt.Sprintf(format, args...)) }

// say prints one line for people.
func say(cmd *cobra.Command, format string, args ...any) {
	_, _ = fmt.Fprintln(cmd.OutOrStdout(), printable(fmt.Sprintf(format, args...)))
}

// printable keeps users' text on one line, and away from the terminal's controls.
func printable(text string) string {
	var line strings.Builder
	for _, r := range text {
		if unicode.IsPrint(r) {
			line.WriteRune(r)
		} else {
			line.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return line.String()
}

// report prints value as JSON if that was asked for, and what text writes otherwise.
func report(cmd *cobra.Command, value any, text func(*page)) error {
	if asJSON, _ := cmd.Flags().GetBool("json"); asJSON {
		encoder := json.NewEncoder(cmd.OutOrStdout())
		encoder.SetIndent("", "  ")
		return encoder.Encode(value)
	}
	var lines page
	text(&lines)
	table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	_, err := io.WriteString(table, lines.String())
	return errors.Join(err, table.Flush())
}

func reporting(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().Bool("json", false, "print JSON")
	return cmd
}

func counted[N int | uint64](count N, noun string) string {
	if count == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", count, noun)
}

func listed(numbers []uint32) string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(numbers), "[]"), " ", ", ")
}
