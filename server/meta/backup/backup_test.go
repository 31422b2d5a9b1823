package backup

import (
	"bytes"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/wire/pb"
)

var sample = []*pb.StoredRecord{{Key: []byte("a"), Value: []byte("1")}, {Key: []byte("b")}, {Key: []byte("c"), Value: []byte("3")}}

func encode(t testing.TB, records []*pb.StoredRecord) []byte {
	var file bytes.Buffer
	if err := Write(&file, func() (run []*pb.StoredRecord, _ error) {
		count := min(len(records), 2)
		run, records = records[:count], records[count:]
		return run, nil
	}); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func decode(file []byte) (records []*pb.StoredRecord, err error) {
	err = Read(bytes.NewReader(file), func(run []*pb.StoredRecord) error {
		records = append(records, run...)
		return nil
	})
	return records, err
}

func equal(a, b []*pb.StoredRecord) bool {
	return slices.EqualFunc(a, b, func(a, b *pb.StoredRecord) bool { return proto.Equal(a, b) })
}

func TestOnlyTheWholeBackupIsRead(t *testing.T) {
	file := encode(t, sample)
	if records, err := decode(file); err != nil || !equal(records, sample) {
		t.Fatalf("read %v: %v", records, err)
	}
	if _, err := decode(append(slices.Clone(file), 0)); err == nil {
		t.Error("a longer file was read")
	}
	for i := range file {
		if _, err := decode(file[:i]); err == nil {
			t.Errorf("its first %d bytes were read", i)
		}
		for bit := range 8 {
			flipped := slices.Clone(file)
			flipped[i] ^= 1 << bit
			if _, err := decode(flipped); err == nil {
				t.Errorf("it was read with bit %d of byte %d flipped", bit, i)
			}
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add(encode(f, sample))
	f.Add(encode(f, nil))
	f.Fuzz(func(t *testing.T, file []byte) {
		records, err := decode(file)
		if err != nil {
			return
		}
		if again, err := decode(encode(t, records)); err != nil || !equal(again, records) {
			t.Errorf("%v read back as %v: %v", records, again, err)
		}
	})
}
