// Package stack shows several mounts of one directory as one: a horizontal mount. The kernel module does that by itself, and
// this package hands it the mounts. Without the module, it does the same through FUSE.
//
// Each lower mount has its own caches, and three rules hide that. Names go through one of them. An open file has a home on one,
// and while a descriptor has settled there, by a buffered write or a lock, all the file's I/O goes there. And a change through one
// marks the others stale for that file, so that they ask their server before they are used.
//
// Through FUSE, mappings and read-ahead are of the upper page cache. The kernel keeps no names or attributes: the lower mounts do.
// The daemon makes each call as its caller, so that the server sees who asks. It holds a descriptor for each directory that the
// kernel knows, and none for a closed file, which NFS would keep under a hidden name once it is removed.
package stack
