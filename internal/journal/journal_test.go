package journal

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"pgregory.net/rapid"

	"github.com/plaitfs/plait/internal/wire/pb"
)

func writing(serial uint64, size int) *pb.Deferred {
	return &pb.Deferred{Serial: serial, Change: &pb.Change{Kind: &pb.Change_Write{Write: &pb.Write{Data: bytes.Repeat([]byte{1}, size)}}}}
}

func check(t interface{ Fatal(...any) }, err error) {
	if err != nil {
		t.Fatal(err)
	}
}

func TestAJournalHoldsWhatWasNotReleasedOrTorn(t *testing.T) {
	dir := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		path := filepath.Join(dir, "j"+Suffix)
		f, _, err := Open(path)
		check(t, err)
		defer func() { check(t, f.Remove()) }()
		var want []Record
		serial := uint64(0)
		t.Repeat(map[string]func(*rapid.T){
			"append": func(t *rapid.T) {
				serial++
				want = append(want, Record{writing(serial, rapid.IntRange(0, 9000).Draw(t, "size")), 7, f.End()})
				check(t, f.Append(7, want[len(want)-1].Deferred))
			},
			"release": func(t *rapid.T) {
				before := f.End()
				if want = want[rapid.IntRange(0, len(want)).Draw(t, "count"):]; len(want) > 0 {
					before = want[0].Offset
				}
				check(t, f.Release(before))
			},
			"die": func(t *rapid.T) {
				if len(want) > 0 && rapid.Bool().Draw(t, "torn") {
					check(t, os.Truncate(path, rapid.Int64Range(want[len(want)-1].Offset, f.End()-1).Draw(t, "at")))
					want = want[:len(want)-1]
				}
				check(t, f.Close())
				var got []Record
				f, got, err = Open(path)
				check(t, err)
				if !slices.EqualFunc(got, want, func(a, b Record) bool { return a.Offset == b.Offset && a.Session == 7 && a.Serial == b.Serial }) {
					t.Fatalf("%d records in place of %d", len(got), len(want))
				}
			},
		})
	})
}

func TestAJournalHasOneUserAndGivesItsRoomBack(t *testing.T) {
	path := filepath.Join(t.TempDir(), "j"+Suffix)
	f, _, err := Open(path)
	check(t, err)
	if _, _, err := Open(path); !errors.Is(err, ErrInUse) {
		t.Errorf("a second open: %v", err)
	}
	for serial := range uint64(1000) {
		check(t, errors.Join(f.Append(1, writing(serial, 1000)), f.Release(f.End())))
	}
	var stat syscall.Stat_t
	check(t, syscall.Stat(path, &stat))
	if stat.Blocks*512 > 64<<10 {
		t.Errorf("it takes %d bytes", stat.Blocks*512)
	}
	check(t, f.Close())
}

func FuzzRead(f *testing.F) {
	path := filepath.Join(f.TempDir(), "j")
	file, _, err := Open(path)
	check(f, err)
	check(f, errors.Join(file.Append(1, writing(1, 10)), file.Append(1, writing(2, 0)), file.Close()))
	whole, err := os.ReadFile(path)
	check(f, err)
	f.Add(whole[:len(magic)+8], whole[headerSize:])
	f.Fuzz(func(t *testing.T, header, body []byte) {
		content := append(make([]byte, headerSize), body...)
		copy(content[:headerSize], header)
		records, end, err := Read(bytes.NewReader(content))
		if err == nil && (end < headerSize || (len(records) > 0 && end > int64(len(content)))) {
			t.Fatalf("%d records end at %d of %d", len(records), end, len(content))
		}
	})
}
