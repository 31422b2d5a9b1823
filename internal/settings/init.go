package settings

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/plaitfs/plait/internal/durable"
	"github.com/plaitfs/plait/internal/keys"
)

const template = `# A Plait cluster. Paths are relative to this file.
version = %d
meta = [%q]

# Clients need this file and the client key; servers need the server key.
client_key = %q
server_key = %q
`

// Init writes the keys and settings of a new cluster into dir, and returns the path of the settings.
func Init(dir, meta string) (string, error) {
	meta, err := Address(meta)
	if err != nil {
		return "", err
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
	text := fmt.Sprintf(template, version, meta, filepath.Join(keysDir, keys.ClientFile), filepath.Join(keysDir, keys.ServerFile))
	return path, durable.WriteFile(path, []byte(text), 0o644)
}
