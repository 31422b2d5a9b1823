package node

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestADirectoryKeepsItsIDAndHasOneUser(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "node")
	first, err := openDir(path)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := openDir(path); err == nil || !strings.Contains(err.Error(), fmt.Sprint("in use by process ", os.Getpid())) {
		t.Errorf("a second user got %v", err)
	}
	if err := first.close(); err != nil {
		t.Fatal(err)
	}
	if pid, err := Running(path); pid != 0 || err != nil {
		t.Errorf("process %d runs in a closed directory: %v", pid, err)
	}
	second, err := openDir(path)
	if err != nil || second.id != first.id {
		t.Fatalf("the id %q became %+v: %v", first.id, second, err)
	}
	_ = second.close()
}

func TestADirectoryThatIsNotOursIsLeftAlone(t *testing.T) {
	for _, c := range []struct{ file, text, want string }{
		{formatFile, "plait node\nversion 999\nsomething else\n", "upgrade plait"},
		{formatFile, "plait node\nversion 1\nid ID\n", "no longer reads"},
		{formatFile, "", "damaged"},
		{"thesis.tex", "", "name an empty one"},
	} {
		path := t.TempDir()
		if err := os.WriteFile(filepath.Join(path, c.file), []byte(c.text), 0o600); err != nil {
			t.Fatal(err)
		}
		_, err := openDir(path)
		if entries, _ := os.ReadDir(path); err == nil || !strings.Contains(err.Error(), c.want) || len(entries) != 1 {
			t.Errorf("%+v: %v, leaving %v", c, err, entries)
		}
	}
}

func FuzzParseFormat(f *testing.F) {
	f.Add(fmt.Appendf(nil, formatText, formatVersion, "ID"))
	f.Fuzz(func(t *testing.T, text []byte) {
		if id, err := parseFormat(text); (id == "") == (err == nil) {
			t.Errorf("id %q with error %v", id, err)
		}
	})
}
