package store

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/plaitfs/plait/internal/durable"
	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/server/record"
)

// The server's files in its node's directory.
const (
	dataName    = "data"
	catalogName = "catalog"
	ownerName   = "node" // in the first: the id of the node that it belongs to
)

// Open opens or makes the server's files in config.Dir. Its data and its catalog may be on disks of their own, so it refuses
// one without the other, whose missing half would read as holes.
func Open(config Config) (*Server, error) {
	data, catalog := filepath.Join(config.Dir, dataName), filepath.Join(config.Dir, catalogName)
	owner, err := os.ReadFile(filepath.Join(data, ownerName))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	const cure = "mount its disk there; or, if that is lost, run `plait node remove` and give the node an empty directory"
	cataloged, _ := os.ReadDir(catalog)
	switch {
	case owner != nil && !bytes.Equal(owner, config.UUID):
		return nil, fmt.Errorf("%s belongs to another node: check which disk is mounted where", data)
	case owner != nil && len(cataloged) == 0:
		return nil, fmt.Errorf("%s is missing or empty: %s", catalog, cure)
	case owner == nil && len(cataloged) > 0:
		if joined, err := hasJoined(catalog, config); err != nil || joined {
			return nil, cmp.Or(err, fmt.Errorf("%s is missing or empty: %s", data, cure))
		}
	}
	s, err := open(config, localDisk{}, vfs.Default)
	if err != nil || owner != nil {
		return s, err
	}
	if err := durable.WriteFile(filepath.Join(data, ownerName), config.UUID, 0o600); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func hasJoined(dir string, config Config) (bool, error) {
	db, err := kv.Open(vfs.Default, dir, catalogMemory, config.Log)
	if err != nil {
		return false, err
	}
	var stored record.Store
	_, err = kv.Get(db, storeKey, &stored)
	return stored.Id != 0, errors.Join(err, db.Close())
}

// Blank reports whether a node's directory has none of an I/O server's files.
func Blank(dir string) bool {
	data, _ := os.ReadDir(filepath.Join(dir, dataName))
	catalog, _ := os.ReadDir(filepath.Join(dir, catalogName))
	return len(data)+len(catalog) == 0
}

// Unmake removes what Open made in a blank directory, for a server that the cluster has refused.
func Unmake(dir string, fast Fast) error {
	data := filepath.Join(dir, dataName)
	if fast.Dir != "" {
		_, _ = os.Remove(filepath.Join(fast.Dir, ownerName)), os.Remove(filepath.Join(data, stagingName))
	}
	return errors.Join(os.Remove(filepath.Join(data, ownerName)), os.Remove(data), os.RemoveAll(filepath.Join(dir, catalogName)))
}
