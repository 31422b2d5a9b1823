// Package durable writes small files so that a loss of power leaves the old contents or the new.
package durable

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// TempSuffix ends the name of the file that a crash in WriteFile may leave behind.
const TempSuffix = ".new"

// WriteFile replaces the file at path, atomically.
func WriteFile(path string, data []byte, perm fs.FileMode) error {
	return Replace(path, data, perm, func(*os.File) error { return nil })
}

// Replace is WriteFile, and has prepare see to the new file before it takes the name.
func Replace(path string, data []byte, perm fs.FileMode, prepare func(*os.File) error) error {
	_ = syscall.Unlink(path + TempSuffix) // it could have any mode, or be a link
	file, err := os.OpenFile(path+TempSuffix, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, prepare(file), file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	return SyncDir(filepath.Dir(path))
}

// MkdirAll makes a directory and its parents, and syncs each new name.
func MkdirAll(path string, perm fs.FileMode) error {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return nil
	}
	parent := filepath.Dir(filepath.Clean(path))
	if _, err := os.Stat(parent); errors.Is(err, fs.ErrNotExist) {
		if err := MkdirAll(parent, perm); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(path, perm); err != nil {
		return err
	}
	return SyncDir(parent)
}

// SyncDir makes the names in a directory durable.
func SyncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
