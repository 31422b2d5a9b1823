package history

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/anishathalye/porcupine"
)

const (
	never = time.Duration(math.MaxInt64)
	// checkLimit ends a search that has blown up. An undecided history is a failure, though no violation.
	checkLimit = 5 * time.Minute
	// shown is how many of each kind of line a violation has before the offending call.
	shown = 5
)

// Violation is a broken promise, with the part of the history that shows it.
type Violation struct {
	Reason string
	Lines  []string
}

func (v *Violation) Error() string {
	return strings.Join(append([]string{v.Reason}, v.Lines...), "\n  ")
}

// Check returns how many operations it has found linearizable, or a *Violation. An operation is a call on
// names, or a call's part in one cell.
func (h *History) Check() (operations int, err error) {
	slices.SortStableFunc(h.Calls, func(a, b *Call) int { return cmp.Compare(a.Begin, b.Begin) })
	byPath := map[string][]*Call{}
	var paths []string
	for _, c := range h.Calls {
		if byPath[c.Path] == nil {
			paths = append(paths, c.Path)
		}
		byPath[c.Path] = append(byPath[c.Path], c)
	}
	for _, path := range paths {
		calls, check := byPath[path], h.checkContents
		if calls[0].onNames() {
			check = h.checkNames
		}
		checked, err := check(calls)
		if err = cmp.Or(err, h.checkErrors(calls)); err != nil {
			return operations, err
		}
		operations += checked
	}
	return operations, nil
}

// linearize checks one partition, whose inputs are fmt.Stringers and come in the order of their calls.
func (h *History) linearize(what string, model porcupine.Model, operations []porcupine.Operation) error {
	switch porcupine.CheckOperationsTimeout(model, operations, checkLimit) {
	case porcupine.Ok:
		return nil
	case porcupine.Unknown:
		return fmt.Errorf("%s: %d operations are still undecided after %v", what, len(operations), checkLimit)
	}
	_, info := porcupine.CheckOperationsVerbose(model, operations, checkLimit)
	var longest []int
	for _, order := range info.PartialLinearizations()[0] {
		if len(order) > len(longest) {
			longest = order
		}
	}
	placed := map[int]bool{}
	for _, i := range longest {
		placed[i] = true
	}
	// The search got stuck at the first return of an operation that it could not place.
	stuck := -1
	for i, op := range operations {
		if !placed[i] && (stuck < 0 || op.Return < operations[stuck].Return) {
			stuck = i
		}
	}
	return h.violation(what+" is not linearizable", time.Duration(operations[stuck].Return), excerpt(operations, stuck)...)
}

// excerpt shows an operation, after the last few of any kind and the last few changes.
func excerpt(operations []porcupine.Operation, stuck int) (lines []string) {
	changes := 0
	for i, op := range slices.Backward(operations) {
		if op.Call > operations[stuck].Return {
			continue
		}
		input := op.Input.(interface{ changes() bool })
		switch {
		case i == stuck:
			lines = append(lines, fmt.Sprint(input, "   <- impossible"))
		case len(lines) < shown || input.changes() && changes < shown:
			lines = append(lines, fmt.Sprint(input))
			if input.changes() {
				changes++
			}
		}
	}
	slices.Reverse(lines)
	return lines
}

// violation adds the faults that led up to a moment.
func (h *History) violation(reason string, at time.Duration, lines ...string) *Violation {
	var faults []string
	for _, f := range h.Faults {
		if f.Begin <= at {
			faults = append(faults, fmt.Sprintf("%v  fault: %s", f.Span, f.What))
		}
	}
	return &Violation{Reason: reason, Lines: append(faults[max(len(faults)-shown, 0):], lines...)}
}
