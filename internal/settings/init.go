package settings

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/plaitfs/plait/internal/durable"
	"github.com/plaitfs/plait/internal/keys"
)

const template = `# A Plait cluster. Paths are relative to this file.
version = %d
%s

# A client has the first, and a server or an administrator the second. "plait join" gets them.
client_key = %q
server_key = %q
`

// Create writes the keys of a new cluster into dir, and then its settings, whose path it returns.
func Create(dir string, file File) (path string, err error) {
	if file.Meta, err = Addresses(file.Meta); err != nil {
		return "", err
	}
	if len(slices.Compact(slices.Sorted(slices.Values(file.Meta)))) < len(file.Meta) {
		return "", errors.New("two metadata servers have one address: give each its own")
	}
	path, final := filepath.Join(dir, FileName), filepath.Join(dir, KeysDir)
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
	if err := keys.Generate(draft, cmp.Or(file.Node.Name, keys.ThisHost())); err != nil {
		return "", err
	}
	if err := os.Rename(draft, final); err != nil {
		return "", err
	}
	return path, Write(path, file)
}

// Write writes settings with file's Meta, Copies and Node, for keys in the usual place.
func Write(path string, file File) error {
	lines := metaLine(file.Meta)
	if file.Copies != 0 {
		lines += fmt.Sprintf("\ncopies = %d", file.Copies)
	}
	text := fmt.Sprintf(template, version, lines, filepath.Join(KeysDir, keys.ClientFile), filepath.Join(KeysDir, keys.ServerFile))
	return writeWithNode(path, []byte(text), file.Node)
}

// AddNode adds one to settings that have none.
func AddNode(path string, node Node) error {
	text, err := readLimited(path)
	if err != nil {
		return err
	}
	return writeWithNode(path, text, node)
}

func writeWithNode(path string, text []byte, node Node) error {
	if node.Role != "" {
		table, err := toml.Marshal(node)
		if err != nil {
			return err
		}
		text = fmt.Appendf(text, "\n# This machine's flags for `plait serve`.\n[node]\n%s", table)
	}
	if _, err := Parse(text); err != nil {
		return fmt.Errorf("cannot write %s: %w", path, err)
	}
	return durable.WriteFile(path, text, 0o644)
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
