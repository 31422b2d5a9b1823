package node

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta"
	"github.com/plaitfs/plait/server/meta/backup"
)

// Restore fills the directory of a node that does not run from a backup of the metadata. The node is then the only
// metadata server, at config.Advertise. A backup that is not sound is refused before anything is written.
func Restore(config Config, path string) (err error) {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	if err := backup.Read(file, func([]*pb.StoredRecord) error { return nil }); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if _, err := file.Seek(0, io.SeekStart); err != nil {
		return fmt.Errorf("%w; a backup is read twice, so copy it to a file first", err)
	}
	dir, err := openDir(config.Dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, dir.close()) }()
	return meta.Restore(config.member(""), file)
}
