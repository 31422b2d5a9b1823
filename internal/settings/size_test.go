package settings_test

import (
	"math"
	"strconv"
	"testing"

	"github.com/plaitfs/plait/internal/settings"
)

const refused = -1

var sizes = map[string]int64{
	"0": 0, "4096": 4096, "12B": 12, "64k": 64 << 10, "64KB": 64 << 10, "1 GiB": 1 << 30, "7E": 7 << 60,
	"": refused, "k": refused, "-1": refused, "1.5M": refused, "1x": refused, "8E": refused, "9223372036854775808": refused,
}

func TestSizesAreReadInPowersOf1024(t *testing.T) {
	for typed, want := range sizes {
		if got, err := settings.ParseSize(typed); (err != nil) != (want == refused) || err == nil && got != want {
			t.Errorf("%q gave %d, %v; want %d", typed, got, err, want)
		}
	}
}

func TestSizesAreWrittenForPeople(t *testing.T) {
	for size, want := range map[uint64]string{0: "0 B", 1023: "1023 B", 1024: "1 KiB", 3 << 19: "1.5 MiB", math.MaxUint64: "16 EiB"} {
		if got := settings.FormatSize(size); got != want {
			t.Errorf("%d gave %q, want %q", size, got, want)
		}
	}
}

func FuzzParseSize(f *testing.F) {
	for typed := range sizes {
		f.Add(typed)
	}
	f.Fuzz(func(t *testing.T, typed string) {
		size, err := settings.ParseSize(typed)
		if err != nil {
			return
		}
		if again, err := settings.ParseSize(strconv.FormatInt(size, 10)); err != nil || again != size {
			t.Errorf("%q gave %d", typed, size)
		}
	})
}

func FuzzParseRate(f *testing.F) {
	rates := map[string]int64{"1.5M": 3 << 19, "0.5 GiB/s": 1 << 29, "2k/S": 2048, "1.5": refused, "1,5M": refused, "-1.5M": refused, "9.9E": refused}
	for typed := range rates {
		f.Add(typed)
	}
	f.Fuzz(func(t *testing.T, typed string) {
		got, err := settings.ParseRate(typed)
		if want, known := rates[typed]; got < 0 || known && ((err != nil) != (want == refused) || err == nil && got != want) {
			t.Errorf("%q gave %d, %v", typed, got, err)
		}
	})
}
