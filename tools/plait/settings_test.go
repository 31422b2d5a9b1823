package main

import (
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/wire/pb"
)

func TestSettingsAreReadAsPeopleTypeThem(t *testing.T) {
	got, err := parseSettings([]string{"Copies = 3", "mode=LAZY", "down-after=5", "scrub_interval=1.5d", "copy_rate=50 MiB/s"})
	want := &pb.Settings{Copies: 3, Mode: pb.Striping_LAZY, DownAfter: int64(5 * time.Second), ScrubInterval: int64(36 * time.Hour), CopyRate: 50 << 20}
	if err != nil || !proto.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
	for _, bad := range []string{"copies", "copies=0", "copies=6", "mode=default", "down_after=2h", "lazy_limit=NaN", "copy_rate=1", "colour=red"} {
		if _, err := parseSettings([]string{bad}); err == nil {
			t.Errorf("%q was taken", bad)
		}
	}
}

// Zero would leave a setting as it is, without a word.
func FuzzASettingThatIsTakenSetsSomething(f *testing.F) {
	for _, s := range clusterSettings {
		f.Add(s.name + "=2")
	}
	f.Fuzz(func(t *testing.T, word string) {
		if parsed, err := parseSettings([]string{word}); err == nil && proto.Size(parsed) == 0 {
			t.Errorf("%q sets nothing", word)
		}
	})
}
