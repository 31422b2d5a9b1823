package settings

import (
	"fmt"
	"strings"
)

// Suggest returns the cure for an unknown word: the known one that is nearest, or else all of them. What follows = does not count.
func Suggest(typed string, known []string) string {
	name := func(word string) string {
		word, _, _ = strings.Cut(word, "=")
		return strings.ReplaceAll(strings.ToLower(strings.TrimSpace(word)), "-", "_")
	}
	typed = name(typed[:min(len(typed), 64)])
	best, least := "", min(len(typed)/3+2, len(typed))
	for _, word := range known {
		if edits := distance(typed, name(word)); edits < least {
			best, least = word, edits
		}
	}
	if best != "" {
		return fmt.Sprintf("did you mean %s?", best)
	}
	return "use " + strings.Join(known[:len(known)-1], ", ") + " or " + known[len(known)-1]
}

// distance counts the letters to add, drop or change.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		corner := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				corner++
			}
			corner, row[j+1] = row[j+1], min(corner, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
