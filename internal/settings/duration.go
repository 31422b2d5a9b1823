package settings

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

const day = 24 * time.Hour

var unitWords = strings.NewReplacer("seconds", "s", "second", "s", "secs", "s", "sec", "s", "minutes", "m", "minute", "m", "mins", "m", "min", "m",
	"hours", "h", "hour", "h", "hrs", "h", "hr", "h", "days", "d", "day", "d")

// ParseDuration calls the time by name in its error. It takes a bare number for seconds, and knows days too.
func ParseDuration(name, text string, least, most time.Duration) (time.Duration, error) {
	spelt := unitWords.Replace(strings.ToLower(strings.Join(strings.Fields(text), "")))
	if _, err := strconv.ParseFloat(spelt, 64); err == nil {
		spelt += "s"
	} else if days, err := strconv.ParseFloat(strings.TrimSuffix(spelt, "d"), 64); err == nil {
		spelt = fmt.Sprintf("%fh", 24*days)
	}
	duration, err := time.ParseDuration(spelt)
	if err != nil || duration < least || duration > most {
		return 0, fmt.Errorf("%s is %q: use a time from %s to %s, such as 90s or 5m", name, text, FormatDuration(least), FormatDuration(most))
	}
	return duration, nil
}

// FormatDuration writes a time for people.
func FormatDuration(d time.Duration) string {
	if d > day && d%day == 0 {
		return fmt.Sprintf("%dd", d/day)
	}
	return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(d.String())
}
