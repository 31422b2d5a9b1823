package namespace

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

func TestAListingMeetsEachLastingNameOnceAndEndsWhileOthersCreate(t *testing.T) {
	s := newShard(t)
	var want, got []string
	for i := range 30 {
		s.file(root, fmt.Sprint("gone", i))
		want = append(want, fmt.Sprint("stays", i))
		s.file(root, want[i])
	}
	want = append(want, "..", ".")
	slices.Reverse(want)
	for position, i := uint64(0), 0; ; i++ {
		page := s.list(root, position, 3)
		if len(page) == 0 {
			break
		}
		for _, entry := range page {
			if position = entry.Next; !strings.HasPrefix(string(entry.Name), "gone") {
				got = append(got, string(entry.Name))
			}
		}
		s.change(removing(in(root, fmt.Sprint("gone", i*11%30)), false))
		s.file(root, fmt.Sprint("new", i))
		s.file(root, "draft")
		s.must(renaming(in(root, "draft"), in(root, fmt.Sprint("stays", i*7%30)), 0))
	}
	if !slices.Equal(got, want) {
		t.Errorf("listed %v", got)
	}
}

func TestAListingResumesAtAnyPositionAndKnowsItsEnd(t *testing.T) {
	s := newShard(t)
	s.file(root, "a")
	s.file(root, "b")
	for position, want := range map[uint64]string{0: ".", 1: "..", 2: "b", 4: "a$", 3: "$", math.MaxUint64: "b"} {
		reply, err := s.ReadDir(&pb.ReadDirRequest{Dir: root, Position: position, Limit: 1})
		got := ""
		for _, entry := range reply.GetEntries() {
			got += string(entry.Name)
		}
		if reply.GetEnd() {
			got += "$"
		}
		if got != want {
			t.Errorf("from %d: %q, %v, want %q", position, got, err, want)
		}
	}
}

func TestAListingPassesOverPagesWhoseNamesHaveAllGone(t *testing.T) {
	s := newShard(t)
	file := s.file(root, "first")
	const count = 4 * pageSize
	for i := range count {
		s.must(linking(in(root, fmt.Sprint(i)), file))
	}
	listed := 0
	for position := uint64(2); ; {
		page := s.list(root, position, wire.MaxReadDir-7)
		if len(page) == 0 {
			break
		}
		listed, position = listed+len(page), page[len(page)-1].Next
	}
	for i := range count {
		s.must(removing(in(root, fmt.Sprint(i)), false))
	}
	pages := s.numbers(s.key(keyPage, root), 0, -1) // the one with the first name, and the one that is not used up
	if left := s.list(root, 2, 9); listed != count+1 || len(left) != 1 || len(pages) != 2 {
		t.Errorf("listed %d names, and then %v from %d pages", listed, left, len(pages))
	}
}
