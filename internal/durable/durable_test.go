package durable_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/plaitfs/plait/internal/durable"
)

func TestWriteFileReplacesAFileAndWhatACrashLeft(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	if err := errors.Join(
		durable.WriteFile(path, []byte("old"), 0o600),
		os.Link(path, path+".reader"),
		os.WriteFile(path+durable.TempSuffix, []byte("half of a longer draft"), 0o600),
		durable.WriteFile(path, []byte("new"), 0o600),
	); err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]string{path: "new", path + ".reader": "old"} {
		if got, err := os.ReadFile(name); err != nil || string(got) != want {
			t.Errorf("%s holds %q, %v", name, got, err)
		}
	}
	if _, err := os.Stat(path + durable.TempSuffix); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the draft is left: %v", err)
	}
}

func TestAFailedWriteLeavesTheOldContents(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	if err := errors.Join(durable.WriteFile(path, []byte("old"), 0o600), os.Mkdir(path+durable.TempSuffix, 0o700)); err != nil {
		t.Fatal(err)
	}
	err := durable.WriteFile(path, []byte("new"), 0o600)
	if got, _ := os.ReadFile(path); err == nil || string(got) != "old" {
		t.Errorf("the file holds %q after %v", got, err)
	}
}

func TestMkdirAllMakesParentsAndRefusesAFile(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "a", "b", "c")
	file := filepath.Join(dir, "file")
	if err := errors.Join(durable.MkdirAll(dir+"/", 0o700), durable.MkdirAll(dir, 0o700), os.WriteFile(file, nil, 0o600)); err != nil {
		t.Fatal(err)
	}
	if durable.MkdirAll(file, 0o700) == nil || durable.MkdirAll(filepath.Join(file, "below"), 0o700) == nil {
		t.Error("a file passed for a directory")
	}
}
