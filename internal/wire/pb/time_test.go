package pb_test

import (
	"testing"
	"time"

	"github.com/plaitfs/plait/internal/wire/pb"
)

func TestTimesOutsideTheRangeOfNanosecondsSurvive(t *testing.T) {
	for _, want := range []time.Time{time.Unix(-1, 999999999), time.Unix(-1<<40, 1), time.Unix(1<<40, 5)} {
		if got := pb.NewTime(want).AsTime(); !got.Equal(want) {
			t.Errorf("%v came back as %v", want, got)
		}
	}
	if got := (*pb.Time)(nil).AsTime(); got.UnixNano() != 0 {
		t.Errorf("no time is %v", got)
	}
}
