// Package backup is the file format of a backup of the metadata.
//
// A file is a magic string and a version, then runs of records in the order of their keys, each a length and a
// pb.MetaBackupPart, then a length of 0 and the SHA-256 of all before. Numbers are 4 bytes and little-endian.
package backup

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	magic   = "plait backup"
	version = 1 // it covers the records too
)

// ErrDamaged says that a file is not the backup that was written.
var ErrDamaged = errors.New("the backup is damaged or cut short: use another")

var le = binary.LittleEndian

// Write makes a backup of the runs that next returns, up to an empty one.
func Write(to io.Writer, next func() ([]*pb.StoredRecord, error)) error {
	sum := sha256.New()
	out := io.MultiWriter(to, sum)
	if _, err := out.Write(le.AppendUint32([]byte(magic), version)); err != nil {
		return err
	}
	for {
		records, err := next()
		if err != nil {
			return err
		}
		run, err := proto.Marshal(&pb.MetaBackupPart{Records: records})
		if err != nil {
			return err
		}
		if _, err := out.Write(append(le.AppendUint32(nil, uint32(len(run))), run...)); err != nil {
			return err
		}
		if len(records) == 0 {
			_, err := to.Write(sum.Sum(nil))
			return err
		}
	}
}

// Read visits each run of a backup. They are known to be sound only once it has returned nil.
func Read(from io.Reader, visit func([]*pb.StoredRecord) error) error {
	buffered, sum := bufio.NewReader(from), sha256.New()
	in := io.TeeReader(buffered, sum)
	if err := readHeader(in); err != nil {
		return err
	}
	for {
		records, err := readRun(in)
		if err != nil {
			return err
		}
		if len(records) == 0 {
			break
		}
		if err := visit(records); err != nil {
			return err
		}
	}
	trailer, err := io.ReadAll(io.LimitReader(buffered, sha256.Size+1))
	if err == nil && !bytes.Equal(trailer, sum.Sum(nil)) {
		return ErrDamaged
	}
	return err
}

func readHeader(in io.Reader) error {
	header, err := readExactly(in, len(magic)+4)
	switch {
	case err != nil:
		return err
	case string(header[:len(magic)]) != magic:
		return errors.New("it is no backup: name a file that `plait meta backup` wrote")
	case le.Uint32(header[len(magic):]) != version:
		return fmt.Errorf("the backup has version %d, and this plait reads version %d: use the plait that wrote it",
			le.Uint32(header[len(magic):]), version)
	}
	return nil
}

func readRun(in io.Reader) ([]*pb.StoredRecord, error) {
	length, err := readExactly(in, 4)
	if err != nil {
		return nil, err
	}
	if le.Uint32(length) > wire.MaxControl {
		return nil, ErrDamaged
	}
	run, err := readExactly(in, int(le.Uint32(length)))
	if err != nil {
		return nil, err
	}
	var part pb.MetaBackupPart
	if proto.Unmarshal(run, &part) != nil {
		return nil, ErrDamaged
	}
	return part.Records, nil
}

func readExactly(in io.Reader, length int) ([]byte, error) {
	p := make([]byte, length)
	_, err := io.ReadFull(in, p)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = ErrDamaged
	}
	return p, err
}
