package main

import (
	"testing"
	"time"
)

var noon = time.Date(2026, 3, 10, 12, 0, 0, 0, time.FixedZone("CET", 3600))

func TestTimesAreReadAsPeopleTypeThem(t *testing.T) {
	for want, spellings := range map[string][]string{
		"2026-03-01T13:30:00Z": {
			"2026-03-01T13:30:00Z", "2026-03-01t13:30z", "2026-03-01T14:30", "2026-03-01 14:30:00", " '2026-3-1  14:30' ", "2026/03/01 14:30",
			"2026-03-01_14:30", "2026-03-01T15:30:00+02:00", "2026-03-01 08:30 -0500", "2026-03-01 13:30 UTC", "20260301T133000Z", "@1772371800",
			"1772371800", "Sun Mar  1 14:30:00 CET 2026", "Sun Mar  1 13:30:00 UTC 2026", "2026-03-01T13.30.00Z",
		},
		"2026-03-01T13:30:00.25Z": {"2026-03-01T13:30:00.250Z", "@1772371800.25"},
		"2026-02-28T23:00:00Z":    {"2026-03-01", "20260301"},
		"2026-03-10T11:00:00Z":    {"now", "12:00", "Today 12:00"},
		"2026-03-10T09:00:00Z":    {"2h ago", "2 hours ago", "-2h", "120 minutes ago", "1h60m ago"},
		"2026-03-09T11:00:00Z":    {"yesterday", "yesterday 12:00", "1 day ago"},
		"2026-02-24T11:00:00Z":    {"2 weeks ago"},
	} {
		for _, text := range spellings {
			if got, err := parseTime(text, noon); err != nil || got.UTC().Format(time.RFC3339Nano) != want {
				t.Errorf("%q is %v, %v; want %s", text, got, err, want)
			}
		}
	}
	for _, text := range []string{"", "soon", "01/02/2026", "2026-13-01", "2026-03-01 14:30 EST", "25:00", "ago", "12"} {
		if got, err := parseTime(text, noon); err == nil {
			t.Errorf("%q is taken for %v", text, got)
		}
	}
}

func FuzzParseTime(f *testing.F) {
	for _, seed := range []string{"2026-03-01 14:30 +0100", "@1.5", "3 days ago", "yesterday 1:00"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		parsed, err := parseTime(text, noon)
		if err != nil || parsed.UTC().Year() < 1 || parsed.UTC().Year() > 9999 {
			return
		}
		if again, err := parseTime(parsed.UTC().Format(time.RFC3339Nano), noon); err != nil || !again.Equal(parsed) {
			t.Errorf("%q is %v, which is read back as %v, %v", text, parsed, again, err)
		}
	})
}
