package settings

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

const unitLetters = "KMGTPE"

var (
	sizePattern     = regexp.MustCompile(`^(\d+) *(?:([KMGTPE])(?:I?B?)|B?)$`)
	fractionPattern = regexp.MustCompile(`^(\d+\.\d+)( *[KMGTPEkmgtpe].*)$`)
)

// ParseSize reads a count of bytes such as 4096, 64k, 1M or "1 GiB". Every unit is a power of 1,024.
func ParseSize(typed string) (int64, error) {
	if parts := sizePattern.FindStringSubmatch(strings.ToUpper(strings.Join(strings.Fields(typed), " "))); parts != nil {
		shift := 0
		if parts[2] != "" {
			shift = 10 * (strings.Index(unitLetters, parts[2]) + 1)
		}
		if count, err := strconv.ParseInt(parts[1], 10, 64); err == nil && count <= math.MaxInt64>>shift {
			return count << shift, nil
		}
	}
	return 0, fmt.Errorf("%q is not a size: write a whole number and a unit, such as 64k or 4MiB", typed)
}

// ParseAmount is ParseSize for what need not be exact, so it takes 1.5T too.
func ParseAmount(typed string) (int64, error) {
	whole, fraction := typed, 1.0
	if parts := fractionPattern.FindStringSubmatch(strings.TrimSpace(typed)); parts != nil {
		whole = "1" + parts[2]
		fraction, _ = strconv.ParseFloat(parts[1], 64)
	}
	if count, err := ParseSize(whole); err == nil && float64(count)*fraction < 1<<62 {
		return int64(float64(count) * fraction), nil
	}
	return 0, fmt.Errorf("%q is not a size: write a number and a unit, such as 256MiB or 1.5T", typed)
}

// ParseRate is ParseAmount for bytes a second.
func ParseRate(typed string) (int64, error) {
	return ParseAmount(strings.TrimSuffix(strings.ToLower(strings.TrimSpace(typed)), "/s"))
}

// FormatSize writes a count of bytes for people, to one decimal place.
func FormatSize(size uint64) string {
	value, unit := float64(size), "B"
	for i := 0; value >= 1024; i++ {
		value, unit = value/1024, unitLetters[i:i+1]+"iB"
	}
	return strings.TrimSuffix(strconv.FormatFloat(value, 'f', 1, 64), ".0") + " " + unit
}
