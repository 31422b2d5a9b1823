package test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

type striping struct {
	StripeSize int `json:"stripe_size"`
	Width      int `json:"width"`
}

func stripingOf(t *testing.T, path string) (s striping) {
	t.Helper()
	plait(t, "layout", "get", "--json", path).reports(t, &s)
	return s
}

func TestALayoutIsSetOnAFileOrHandedDownByADirectory(t *testing.T) {
	c := newCluster(t)
	second := c.mount(t)
	holders := func() (count int) {
		for _, node := range ioNodes {
			count += len(c.segments(t, node))
		}
		return count
	}

	must(t, os.Mkdir(filepath.Join(c.dir, "dir"), 0o755))
	plait(t, "layout", "set", "--stripe-size", "64k", "--width", "2", filepath.Join(c.dir, "dir")).succeeds(t)
	must(t, os.Mkdir(filepath.Join(second, "dir", "below"), 0o755))
	writeNoise(t, filepath.Join(second, "dir", "below", "file"), 1, 200*kib)
	inherited := filepath.Join(c.dir, "dir", "below", "file")
	wantEqual(t, "an inherited layout", stripingOf(t, inherited), striping{64 * kib, 2})
	wantEqual(t, "servers that hold the file", holders(), 2)
	if text := plait(t, "layout", "get", inherited).succeeds(t); !strings.Contains(text, "64 KiB") {
		t.Errorf("the report for people lacks the stripe size:\n%s", text)
	}

	own := filepath.Join(c.dir, "own")
	writeText(t, own, "")
	wantEqual(t, "the default layout", stripingOf(t, own), striping{mib, len(ioNodes)})
	plait(t, "layout", "set", "--stripe-size", "4k", "--width", "1", own).succeeds(t)
	writeNoise(t, own, 2, 200*kib)
	wantEqual(t, "a file's own layout", stripingOf(t, filepath.Join(second, "own")), striping{4 * kib, 1})
	wantEqual(t, "servers that hold the files", holders(), 3)

	plait(t, "layout", "set", "--width", "3", own).refuses(t, "empty")
	plait(t, "layout", "set", "--width", "4", c.dir).refuses(t, "width")
	plait(t, "layout", "set", "--stripe-size", "100k", c.dir).refuses(t, "power of two")
	plait(t, "layout", "get", c.root).refuses(t, c.root)
	wantNoise(t, filepath.Join(second, "own"), 2, 200*kib)
	wantNoise(t, inherited, 1, 200*kib)
}
