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
// Once a call has returned, every client sees its effect. Names and attributes are cached and writes are buffered,
// under leases that the metadata server recalls when another client needs them. Only [File.Sync] makes writes durable,
// and with a [Config.Journal] changes of names too.
// A buffered write that fails is reported by Sync, [File.Flush] and [File.Close], and stops the next write. Check
// their errors.
//
// A client that stops answering is evicted, and others wait for that, so close a Client before the process ends.
// After an eviction, each File that had locks or unsynced writes fails with EIO. The rest carries on.
//
// # Errors
//
// Errors wrap a [syscall.Errno] where there is one, so errors.Is works with fs.ErrNotExist and its kin.
// The library checks no permissions: whoever holds the client key is trusted, as root is.
package client
