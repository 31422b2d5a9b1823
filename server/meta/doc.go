// Package meta is the metadata server: it puts the namespace behind Raft, answers clients, and drives
// what I/O servers must do for a truncation, a removal, or the upkeep of copies.
//
// A change waits until every lease on what it touches is back, and its reply leaves only when it is durable.
// A request never waits after it has won a lease, so a client may wait for that reply before it answers a recall.
// Commits and grants wait for no lease, so a client may send them while it does.
//
// A Member keeps a copy of the metadata for as long as its process runs. A Server lives for one term of its leadership
// of one shard. Shard 0's also looks after the cluster, and briefs the others.
package meta
