package keys_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/plaitfs/plait/internal/keys"
)

func generate(tb testing.TB) string {
	dir := tb.TempDir()
	if err := keys.Generate(dir, "host"); err != nil {
		tb.Fatal(err)
	}
	return dir
}

func TestOnlyTheServerKeyIsPrivilegedAndAllArePrivate(t *testing.T) {
	dir := generate(t)
	for file, want := range map[string]bool{keys.ServerFile: true, keys.ClientFile: false} {
		if key, err := keys.Load(filepath.Join(dir, file)); err != nil || key.Privileged() != want {
			t.Errorf("%s: %v, or its role is wrong", file, err)
		}
	}
	for _, file := range []string{keys.ServerFile, keys.ClientFile, keys.AuthorityFile} {
		if info, err := os.Stat(filepath.Join(dir, file)); err != nil || info.Mode().Perm() != 0o600 {
			t.Errorf("%s is missing, or others may read it: %v", file, err)
		}
	}
}

func TestWhatIsNoKeyIsRefusedWithACure(t *testing.T) {
	dir := generate(t)
	for _, file := range []string{"missing.pem", keys.AuthorityFile, "."} {
		if _, err := keys.Load(filepath.Join(dir, file)); err == nil || !strings.Contains(err.Error(), "plait init") {
			t.Errorf("%s: %v", file, err)
		}
	}
}

func FuzzLoad(f *testing.F) {
	path := filepath.Join(generate(f), keys.ClientFile)
	text, err := os.ReadFile(path)
	if err != nil {
		f.Fatal(err)
	}
	f.Add(text)
	f.Add(text[:len(text)/2])
	f.Fuzz(func(t *testing.T, text []byte) {
		if err := os.WriteFile(path, text, 0o600); err != nil {
			t.Fatal(err)
		}
		if key, err := keys.Load(path); err == nil && key.Privileged() {
			t.Error("a client's key became privileged")
		} else if err != nil && !strings.Contains(err.Error(), path) {
			t.Errorf("the error does not name the file: %v", err)
		}
	})
}
