// Package journal keeps a client's deferred changes in a local file, for the next daemon to send should this one die.
// Nothing is synced: the file need only outlive a process.
//
// The file is a header, and from [headerSize] on records that are only ever appended. The header says where the first
// that matters begins, and those before it are punched out. A record that is torn ends the journal.
package journal

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	// The header is the magic, whose last byte is the version, and the offset of the first record.
	magic      = "plait journal\x00\x00\x01"
	headerSize = 4096
	// A record is the length of the rest, its checksum, a session and a pb.Deferred.
	frameSize = 4 + 4 + 8
	maxRecord = 1 << 20

	// Suffix ends the name of a journal that may be sent.
	Suffix = ".journal"
)

var le = binary.LittleEndian

// ErrInUse says that a process has the journal open.
var ErrInUse = errors.New("the journal is in use")

// Record is a deferred change.
type Record struct {
	*pb.Deferred
	Session uint64
	Offset  int64
}

// File is an open journal. It has one caller at a time.
type File struct {
	file    *os.File
	start   int64
	end     int64
	scratch []byte
}

// Open opens or makes a journal, and returns what it holds.
func Open(path string) (_ *File, records []Record, err error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, nil, err
	}
	f := &File{file: file, start: headerSize}
	if unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil {
		err = ErrInUse
	} else if records, f.end, err = Read(file); err == nil {
		if f.start = f.end; len(records) > 0 {
			f.start = records[0].Offset
		}
		err = errors.Join(file.Truncate(f.end), f.writeHeader())
	}
	if err != nil {
		return nil, nil, errors.Join(fmt.Errorf("%s: %w", path, err), file.Close())
	}
	return f, records, nil
}

// Read returns a journal's records, and where the last ends.
func Read(from io.ReaderAt) (records []Record, end int64, err error) {
	var header [len(magic) + 8]byte
	n, err := from.ReadAt(header[:], 0)
	end = int64(le.Uint64(header[len(magic):]))
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return nil, 0, err
	case n == 0 || header == [len(header)]byte{}: // it was just being made
		return nil, headerSize, nil
	case n < len(header) || string(header[:len(magic)]) != magic || end < headerSize:
		return nil, 0, errors.New("not a journal that this version of plait knows")
	}
	for in := bufio.NewReader(io.NewSectionReader(from, end, math.MaxInt64-end)); ; {
		record, size, err := readRecord(in)
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, wire.ErrMalformed) {
			return records, end, nil
		} else if err != nil {
			return nil, 0, err
		}
		record.Offset, end = end, end+size
		records = append(records, record)
	}
}

func readRecord(in io.Reader) (record Record, size int64, err error) {
	var head [8]byte
	if _, err := io.ReadFull(in, head[:]); err != nil {
		return record, 0, err
	}
	length := le.Uint32(head[:])
	if length < 8 || length > maxRecord {
		return record, 0, wire.ErrMalformed
	}
	body := make([]byte, length)
	if _, err := io.ReadFull(in, body); err != nil {
		return record, 0, err
	}
	record = Record{Deferred: &pb.Deferred{}, Session: le.Uint64(body)}
	if wire.Sum(body) != le.Uint32(head[4:]) || proto.Unmarshal(body[8:], record.Deferred) != nil {
		return record, 0, wire.ErrMalformed
	}
	return record, int64(len(head) + len(body)), nil
}

func (f *File) writeHeader() error {
	_, err := f.file.WriteAt(le.AppendUint64([]byte(magic), uint64(f.start)), 0)
	return err
}

// End returns the offset of the next record.
func (f *File) End() int64 { return f.end }

// Append adds a record. If it fails, the next takes its place.
func (f *File) Append(session uint64, change *pb.Deferred) (err error) {
	if f.scratch, err = (proto.MarshalOptions{}).MarshalAppend(append(f.scratch[:0], make([]byte, frameSize)...), change); err != nil {
		return err
	}
	le.PutUint32(f.scratch, uint32(len(f.scratch)-8))
	le.PutUint64(f.scratch[8:], session)
	le.PutUint32(f.scratch[4:], wire.Sum(f.scratch[8:]))
	if _, err = f.file.WriteAt(f.scratch, f.end); err == nil {
		f.end += int64(len(f.scratch))
	}
	return err
}

// Release gives up the records before an offset.
func (f *File) Release(before int64) error {
	if before <= f.start {
		return nil
	}
	from := f.start &^ (headerSize - 1)
	f.start = before
	if err := f.writeHeader(); err != nil || before-from < headerSize {
		return err
	}
	return unix.Fallocate(int(f.file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, from, before&^(headerSize-1)-from)
}

// SetAside closes the journal under a name that no daemon looks for, and returns that.
func (f *File) SetAside() (string, error) {
	aside := strings.TrimSuffix(f.file.Name(), Suffix) + time.Now().UTC().Format("-20060102T150405.000") + ".evicted"
	return aside, errors.Join(os.Rename(f.file.Name(), aside), f.Close())
}

// Remove closes a journal that is of no more use.
func (f *File) Remove() error { return errors.Join(os.Remove(f.file.Name()), f.Close()) }

// Close leaves the journal to the next process.
func (f *File) Close() error { return f.file.Close() }
