// Package client is the Go library of the Plait file system, and the logic behind both of its mounts.
//
// [Connect] returns a [Client], whose methods take paths and read like those of package os. [Client.FS]
// suits io/fs, and [Client.Inodes] serves front ends, which know files by number. All are safe for
// concurrent use.
//
// # Waiting
//
// A call waits for a server that is away until its context ends, and goes on by itself when the server is back.
// A change whose context ended may or may not have been made. A [File] uses the context of [File.WithContext].
//
// # What is seen when
//
// Names and attributes are never cached. Writes are buffered: this client sees them at once, and others
// once [File.Flush], [File.Sync] or [File.Close] has returned, or after about a second. Only Sync makes them durable.
// A buffered write that fails is reported by those three, and stops the next write. Check their errors.
//
// # Errors
//
// Errors wrap a [syscall.Errno] where there is one, so errors.Is works with fs.ErrNotExist and its kin.
// The library checks no permissions: whoever holds the client key is trusted, as root is.
package client
