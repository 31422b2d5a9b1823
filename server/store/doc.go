// Package store is the I/O server: it keeps the segments of datafiles on a local disk, and serves them
// on strands. docs/wire.md gives its protocol and docs/disk.md its files.
//
// A write is confirmed from the page cache of every copy in its chain, and is durable once a sync has been
// confirmed; docs/copies.md has the rules. A read returns checksums that a client made, or an error: a block
// that has rotted and a segment that has gone missing are mended, or else wire.Damaged. The server starts after
// any crash with no repair step; see segment for why a torn write is never taken for rot.
//
// Before a block that a snapshot needs is changed, it is durable in a past of its segment. A past is a segment in all else, and
// is sealed, scrubbed, mended and copied as one.
//
// A server may have a fast tier too. The flash says how segments move from there to the disk, unseen by the rest.
//
// Five things keep a late write out: a redial ends the older strand of its slot, the history has each
// session's sequence numbers, a newer layout outdates it, a truncation or a removal leaves a fence on the inode, and
// heartbeats bring the sessions that have been evicted.
//
// Locks are taken in this order: inode.passing or preserving, inode.mending, inode.gate, cache.shrinking, segment.securing,
// segment.syncing, segment.mu (a live segment before its past), and then cache.mu or those of the flash.
// Nothing is locked under the mutexes of holdings, evictions and writeTimes.
package store
