package fuse

import (
	"bytes"
	"testing"

	"pgregory.net/rapid"

	"github.com/plaitfs/plait/client"
)

func TestTheDifferencesOfAPageAreExactlyItsStores(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const offset, untouched = 4096, 9
		page := rapid.SliceOfN(rapid.ByteMax(1), 16, 16)
		before, after := page.Draw(t, "before"), page.Draw(t, "after")
		written := client.Range{Offset: offset, Data: bytes.Repeat([]byte{untouched}, len(before))}
		for _, run := range differences(before, client.Range{Offset: offset, Data: after}) {
			overlay(written, run)
		}
		for i, got := range written.Data {
			if stored := before[i] != after[i]; (stored && got != after[i]) || (!stored && got != untouched) {
				t.Fatalf("wrote %v", written.Data)
			}
		}
	})
}
