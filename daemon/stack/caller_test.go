package stack

import (
	"fmt"
	"slices"
	"testing"
)

func FuzzAProcessNameCannotForgeItsGroups(f *testing.F) {
	f.Add("Groups:\t0 ", uint32(7))
	f.Fuzz(func(t *testing.T, name string, group uint32) {
		status := fmt.Sprintf("Name:\t%q\nGid:\t1\nGroups:\t5 %d \nNStgid:\t9\n", name, group) // the kernel escapes newlines too
		if got := parseGroups(status); !slices.Equal(got, []int{5, int(group)}) {
			t.Errorf("got %v", got)
		}
	})
}
