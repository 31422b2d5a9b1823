package settings

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/plaitfs/plait/internal/durable"
	"github.com/plaitfs/plait/internal/keys"
)

const template = `# A Plait cluster. Paths are relative to this file.
version = %d
%s

# Clients need this file and the client key; servers need the server key.
client_key = %q
server_key = %q
`

// Init is Create for a cluster with one metadata server.
func Init(dir, meta string) (string, error) {
	return Create(dir, File{Meta: []string{meta}})
}

// Create writes the keys of a new cluster into dir, and settings with file's Meta and Copies, whose path it returns.
func Create(dir string, file File) (string, error) {
	meta, err := Addresses(file.Meta)
	if err != nil {
		return "", err
	}
	if len(slices.Compact(slices.Sorted(slices.Values(meta)))) < len(meta) {
		return "", errors.New("two metadata servers have one address: give each its own")
	}
	lines := metaLine(meta)
	if file.Copies != 0 {
		lines += fmt.Sprintf("\ncopies = %d", file.Copies)
	}
	path, final := filepath.Join(dir, FileName), filepath.Join(dir, keysDir)
	for _, taken := range []string{path, final} {
		if _, err := os.Lstat(taken); err == nil {
			return "", fmt.Errorf("%s exists, and new keys would lock its cluster out: choose another directory", taken)
		}
	}
	draft := final + durable.TempSuffix
	if err := durable.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	if err := os.MkdirAll(draft, 0o700); err != nil {
		return "", err
	}
	if err := keys.Generate(draft); err != nil {
		return "", err
	}
	if err := os.Rename(draft, final); err != nil {
		return "", err
	}
	text := fmt.Sprintf(template, version, lines, filepath.Join(keysDir, keys.ClientFile), filepath.Join(keysDir, keys.ServerFile))
	return path, durable.WriteFile(path, []byte(text), 0o644)
}

func metaLine(addresses []string) string { return `meta = ["` + strings.Join(addresses, `", "`) + `"]` }

var metaSetting = regexp.MustCompile(`(?m)^[ \t]*meta[ \t]*=[ \t]*\[("[^"]*"|[^]"])*\]`)

// SetMeta replaces the addresses in a settings file, and leaves the rest of it as it is.
func SetMeta(path string, addresses []string) error {
	text, err := readLimited(path)
	if err != nil {
		return err
	}
	text = metaSetting.ReplaceAllLiteral(text, []byte(metaLine(addresses)))
	if file, err := Parse(text); err != nil || !slices.Equal(file.Meta, addresses) {
		return fmt.Errorf("cannot rewrite %s: put the line %s in it", path, metaLine(addresses))
	}
	return durable.WriteFile(path, text, 0o644)
}
