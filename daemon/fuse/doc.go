// Package fuse mounts a client through FUSE.
//
// A node id is the inode's number, so nothing is kept of a file that is not open. The kernel keeps a name for a moment at most,
// since invalidating one takes its directory's lock, which a call may hold while it waits for the server; the client's
// cache answers instead. It caches attributes and pages under the client's leases, and a recall invalidates them. Its
// writeback cache stays off, since it would ignore the sizes and times that other clients set.
//
// An invalidation waits for each locked page, and a request that holds one may be waiting for that very recall. So
// requests say which pages they hold, and a purge goes round them.
//
// FUSE interrupts a call for any signal, but a change that was sent cannot be taken back. So a call is
// abandoned only when its caller is dying, its time is up or the connection is gone. A wait for a lock is interrupted.
package fuse
