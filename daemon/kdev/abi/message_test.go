package abi

import (
	"slices"
	"strings"
	"testing"
)

func encode(calls ...Upcall) (batch []byte) {
	for _, call := range calls {
		batch = append(Append(batch, call.Head), call.Name+call.Text...)
	}
	return batch
}

func upcall(op Op, name, text string) Upcall {
	head := Head{Op: op, ID: 7, Inode: 1, NameSize: uint32(len(name)), TextSize: uint32(len(text))}
	head.Size = uint32(headSize) + head.NameSize + head.TextSize
	return Upcall{Head: head, Name: name, Text: text}
}

func TestParseSplitsABatch(t *testing.T) {
	want := []Upcall{
		upcall(OpRename, "old", "\xffnew"),
		upcall(OpStatFS, "", ""),
		upcall(OpMake, strings.Repeat("n", MaxName), strings.Repeat("t", MaxText)),
	}
	if got, err := Parse(encode(want...)); err != nil || !slices.Equal(got, want) {
		t.Fatalf("got %v, %v", got, err)
	}
}

func TestParseRefusesWhatDoesNotAddUp(t *testing.T) {
	good, padded := encode(upcall(OpLookup, "name", "")), upcall(OpLookup, "name", "")
	padded.Size++
	for name, batch := range map[string][]byte{
		"cut in the head": good[:headSize-1],
		"cut in the name": good[:len(good)-1],
		"a wrong size":    append(encode(padded), 0),
		"a long name":     encode(upcall(OpLookup, strings.Repeat("n", MaxName+1), "")),
		"a long text":     encode(upcall(OpMake, "n", strings.Repeat("t", MaxText+1))),
	} {
		if calls, err := Parse(batch); err == nil {
			t.Errorf("%s: got %v", name, calls)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(encode(upcall(OpRename, "old", "new"), upcall(OpRelease, "", "")))
	f.Fuzz(func(t *testing.T, batch []byte) {
		calls, err := Parse(batch)
		if err != nil {
			return
		}
		again := encode(calls...)
		if same, err := Parse(again); err != nil || len(again) != len(batch) || !slices.Equal(same, calls) {
			t.Fatalf("%x parsed as %v, which encodes as %x", batch, calls, again)
		}
	})
}
