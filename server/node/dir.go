package node

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/durable"
)

// The files of a node's directory that belong to no role.
const (
	LogFile    = "log" // where whoever starts the node may send its output
	pidFile    = "pid"
	formatFile = "format"

	formatVersion = 7
	formatText    = "plait node\nversion %d\nid %s\n"
)

// dir is a node's directory, locked for one process.
type dir struct {
	id   string
	lock *os.File
}

// wholeFile is the lock on the pid file. It dies with its process, and Running can ask who holds it.
func wholeFile() *unix.Flock_t { return &unix.Flock_t{Type: unix.F_WRLCK} }

// Running returns the id of the process that runs the node in a directory, or 0.
func Running(path string) (int, error) {
	file, err := os.Open(filepath.Join(path, pidFile))
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	defer func() { _ = file.Close() }()
	lock := wholeFile()
	if err := unix.FcntlFlock(file.Fd(), unix.F_OFD_GETLK, lock); err != nil || lock.Type == unix.F_UNLCK {
		return 0, err
	}
	text, err := os.ReadFile(file.Name())
	if err != nil {
		return 0, err
	}
	pid, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil || pid <= 0 {
		return 0, fmt.Errorf("the node in %s is starting or stopping: try again", path)
	}
	return pid, nil
}

// Check says why a directory cannot be a node's, or whether it would start a new one, without changing it.
func Check(path string) (isNew bool, err error) {
	id, err := readID(path)
	return id == "", err
}

// readID returns the id of the node in a directory, or "" if the directory is new.
func readID(path string) (string, error) {
	text, err := os.ReadFile(filepath.Join(path, formatFile))
	if !errors.Is(err, fs.ErrNotExist) {
		if err != nil {
			return "", err
		}
		id, err := parseFormat(text)
		if err != nil {
			return "", fmt.Errorf("%s %w", path, err)
		}
		return id, nil
	}
	entries, err := os.ReadDir(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	for _, entry := range entries {
		if !slices.Contains([]string{pidFile, LogFile, formatFile + durable.TempSuffix, lostAndFound}, entry.Name()) && !bareTier(filepath.Join(path, entry.Name())) {
			return "", fmt.Errorf("%s holds %q and is no node's directory: name an empty one", path, entry.Name())
		}
	}
	return "", nil
}

const lostAndFound = "lost+found"

// bareTier reports whether a path is an empty disk that was mounted for a new node.
func bareTier(path string) bool {
	entries, err := os.ReadDir(path)
	return err == nil && slices.Contains([]string{"data", "catalog", FastDir}, filepath.Base(path)) &&
		!slices.ContainsFunc(entries, func(entry fs.DirEntry) bool { return entry.Name() != lostAndFound })
}

func parseFormat(text []byte) (id string, err error) {
	var version int
	_, err = fmt.Fscanf(bytes.NewReader(text), formatText, &version, &id)
	if version > formatVersion {
		return "", fmt.Errorf("has format version %d, which is newer than this plait's %d: upgrade plait", version, formatVersion)
	}
	if err == nil && version > 0 && version < formatVersion {
		return "", fmt.Errorf("has format version %d, which this plait no longer reads: "+
			"copy the files out with the plait that wrote it, and name an empty directory", version)
	}
	if err != nil || version != formatVersion {
		return "", fmt.Errorf("has a damaged %q file: restore it, or name an empty directory", formatFile)
	}
	return id, nil
}

func openDir(path string) (_ *dir, err error) {
	if _, err := Check(path); err != nil {
		return nil, err
	}
	if err := durable.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	d := &dir{}
	if d.lock, err = os.OpenFile(filepath.Join(path, pidFile), os.O_RDWR|os.O_CREATE, 0o644); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = d.lock.Close()
		}
	}()
	if err := unix.FcntlFlock(d.lock.Fd(), unix.F_OFD_SETLK, wholeFile()); err != nil {
		if pid, _ := Running(path); pid != 0 {
			return nil, fmt.Errorf("%s is in use by process %d: stop that node, or name another directory", path, pid)
		}
		return nil, fmt.Errorf("cannot lock %s: %w; another node may be using it", path, err)
	}
	if err := d.lock.Truncate(0); err != nil {
		return nil, err
	}
	if _, err := fmt.Fprintln(d.lock, os.Getpid()); err != nil {
		return nil, err
	}
	if d.id, err = readID(path); err != nil || d.id != "" {
		return d, err
	}
	d.id = rand.Text()
	return d, durable.WriteFile(filepath.Join(path, formatFile), fmt.Appendf(nil, formatText, formatVersion, d.id), 0o644)
}

// close empties the pid file, which stays: removing it would let two nodes lock two files of one name.
func (d *dir) close() error { return errors.Join(d.lock.Truncate(0), d.lock.Close()) }
