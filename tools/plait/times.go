package main

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/plaitfs/plait/internal/settings"
)

// timeLayout has all the digits of a snapshot's time, so what is printed picks that very one.
const timeLayout = "2006-01-02T15:04:05.000Z07:00"

var (
	unixPattern = regexp.MustCompile(`^(?:@(\d{1,11})|(\d{9,11}))(\.\d{1,9})?$`)
	agoPattern  = regexp.MustCompile(`^(?:(.+?) ?AGO|-(.+))$`)
	unitPattern = regexp.MustCompile(`([SMHDW])(?:EC(?:OND)?|IN(?:UTE)?|OUR|AY|EEK)S?`)
)

func formatTime(nanos int64) string { return time.Unix(0, nanos).Format(timeLayout) }

// parseTime takes one without a zone to be in that of now.
func parseTime(text string, now time.Time) (time.Time, error) {
	spelt := strings.ToUpper(strings.Join(strings.Fields(strings.Trim(text, `"' `)), " "))
	if match := unixPattern.FindStringSubmatch(spelt); match != nil {
		seconds, _ := strconv.ParseInt(match[1]+match[2], 10, 64)
		fraction, _ := time.ParseDuration("0" + match[3] + "s")
		return time.Unix(seconds, int64(fraction)), nil
	}
	if match := agoPattern.FindStringSubmatch(spelt); match != nil {
		span := unitPattern.ReplaceAllString(match[1]+match[2], "$1")
		if weeks, err := strconv.ParseFloat(strings.TrimSpace(strings.TrimSuffix(span, "W")), 64); err == nil && strings.HasSuffix(span, "W") {
			span = fmt.Sprint(7*weeks, "d")
		}
		if ago, err := settings.ParseDuration("at", span, 0, 100*year); err == nil {
			return now.Add(-ago), nil
		}
	}
	switch spelt {
	case "NOW":
		return now, nil
	case "YESTERDAY":
		return now.AddDate(0, 0, -1), nil
	}
	if rest, ok := strings.CutPrefix(spelt, "YESTERDAY "); ok {
		spelt = now.AddDate(0, 0, -1).Format(time.DateOnly) + " " + rest
	} else if rest = strings.TrimPrefix(spelt, "TODAY "); strings.Contains(rest[:min(len(rest), 3)], ":") {
		spelt = now.Format(time.DateOnly) + " " + rest
	}
	for _, layout := range timeLayouts() {
		parsed, err := time.ParseInLocation(layout, spelt, now.Location())
		if err != nil {
			continue
		}
		if zone, _ := parsed.Zone(); strings.Contains(layout, "MST") && parsed.Location() != now.Location() && zone != "UTC" && zone != "GMT" {
			return time.Time{}, fmt.Errorf("at is %q, and %s is not this machine's zone: give an offset, such as +01:00", text, zone)
		}
		return parsed, nil
	}
	return time.Time{}, fmt.Errorf(`at is %q: write a time as 2026-03-01T14:30, with a zone or in this machine's; as "2h ago"; or as @UNIXSECONDS`, text)
}

func timeLayouts() []string {
	layouts := []string{"2006-1-2", "2006/1/2", "20060102", "Mon Jan 2 15:04:05 MST 2006", "Mon Jan 2 15:04:05 2006"}
	for _, zone := range []string{"", "Z07:00", " Z07:00", "Z0700", " Z0700", "Z07", " MST"} {
		layouts = append(layouts, "20060102T150405"+zone, "2006-01-02T15.04.05"+zone)
		for _, date := range []string{"2006-1-2T", "2006-1-2 ", "2006-1-2_", "2006/1/2 "} {
			layouts = append(layouts, date+"15:04:05"+zone, date+"15:04"+zone)
		}
	}
	return layouts
}
