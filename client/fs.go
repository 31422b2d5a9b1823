package client

import (
	"context"
	"io"
	"io/fs"
	"path"
	"syscall"

	"github.com/plaitfs/plait/internal/wire"
)

// FS returns the file system for package io/fs. Its calls, and those of its files, give up when ctx ends.
func (c *Client) FS(ctx context.Context) fs.FS { return fileSystem{ctx, c} }

type fileSystem struct {
	ctx    context.Context
	client *Client
}

var _ interface {
	fs.StatFS
	fs.ReadDirFS
	fs.ReadLinkFS
} = fileSystem{}

// valid calls do if name has the form that io/fs demands.
func valid[T any](s fileSystem, op, name string, do func(context.Context, string) (T, error)) (none T, err error) {
	if !fs.ValidPath(name) {
		return none, pathError(op, name, fs.ErrInvalid)
	}
	return do(s.ctx, name)
}

func (s fileSystem) Stat(name string) (fs.FileInfo, error) {
	return valid(s, "stat", name, s.client.Stat)
}
func (s fileSystem) Lstat(name string) (fs.FileInfo, error) {
	return valid(s, "lstat", name, s.client.Lstat)
}

func (s fileSystem) ReadLink(name string) (string, error) {
	return valid(s, "readlink", name, s.client.Readlink)
}

func (s fileSystem) ReadDir(name string) ([]fs.DirEntry, error) {
	return valid(s, "readdir", name, s.client.ReadDir)
}

func (s fileSystem) Open(name string) (fs.File, error) {
	return valid(s, "open", name, func(ctx context.Context, name string) (fs.File, error) {
		attr, err := s.client.resolve(ctx, name, follow)
		if err != nil {
			return nil, pathError("open", name, err)
		}
		if attr.isDir() {
			return &dirFile{ctx: ctx, client: s.client, name: name, attr: attr}, nil
		}
		file, _, err := s.client.Inodes().Open(ctx, attr.Inode, OpenOptions{Thread: s.client.pathOpens.Add(1)})
		if err != nil {
			return nil, pathError("open", name, err)
		}
		file.name = name
		return file.WithContext(ctx), nil
	})
}

// dirFile is an open directory.
type dirFile struct {
	ctx      context.Context
	client   *Client
	name     string
	attr     Attr
	position uint64
}

func (d *dirFile) Stat() (fs.FileInfo, error) { return fileInfo{path.Base(d.name), d.attr}, nil }
func (d *dirFile) Read([]byte) (int, error)   { return 0, pathError("read", d.name, syscall.EISDIR) }
func (d *dirFile) Close() error               { return nil }

func (d *dirFile) ReadDir(n int) ([]fs.DirEntry, error) {
	entries := []fs.DirEntry{}
	for n <= 0 || len(entries) < n {
		limit := wire.MaxReadDir
		if n > 0 {
			limit = n - len(entries)
		}
		page, err := d.client.Inodes().ReadDir(d.ctx, d.attr.Inode, d.position, limit)
		if err != nil {
			return entries, pathError("readdir", d.name, err)
		}
		if len(page) == 0 {
			break
		}
		for _, entry := range page {
			if d.position = entry.Next; entry.Name != "." && entry.Name != ".." {
				entries = append(entries, listed{d, entry})
			}
		}
	}
	if n > 0 && len(entries) == 0 {
		return nil, io.EOF
	}
	return entries, nil
}

// listed is an entry whose attributes are fetched when they are asked for.
type listed struct {
	dir   *dirFile
	entry DirEntry
}

func (l listed) Name() string      { return l.entry.Name }
func (l listed) IsDir() bool       { return l.Type().IsDir() }
func (l listed) Type() fs.FileMode { return fileTypes[l.entry.Type] }
func (l listed) String() string    { return fs.FormatDirEntry(l) }

func (l listed) Info() (fs.FileInfo, error) {
	attr, err := l.dir.client.Inodes().Lookup(l.dir.ctx, l.dir.attr.Inode, l.entry.Name)
	if err != nil {
		return nil, pathError("lstat", path.Join(l.dir.name, l.entry.Name), err)
	}
	return fileInfo{l.entry.Name, attr}, nil
}
