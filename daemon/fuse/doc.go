// Package fuse mounts a client through FUSE.
//
// A node id is the inode's number, so there is no table of nodes and nothing to forget. The kernel caches no
// name and no attribute, and drops a file's pages when it is opened. Its writeback cache stays off, since it
// would ignore the sizes and times that other clients set.
//
// FUSE interrupts a call for any signal, but a change that was sent cannot be taken back. So a call is
// abandoned only when its caller is dying or the connection is gone.
package fuse
