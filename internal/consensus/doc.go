// Package consensus runs a state machine behind a Raft group for each shard. Every member is in every group, and one
// goroutine drives them all, so that they share a Pebble store, its syncs, and the messages to each other member.
//
// An entry is applied only after it is synced to the log, so whatever a reader finds in the store is
// durable, although Pebble shows a write before it is synced. Effects are written without a sync, in one
// batch with the index that they reach, and a restart applies the rest again. A vote or an acknowledgement
// leaves only once it is synced.
//
// All that a leader may do goes through a [Term]. What it read from the store, or from its own memory, was
// current if [Term.Confirm] succeeds afterwards.
//
// A member's id is made with its store. One that has lost its store is therefore a stranger, whom nobody
// asks for a vote, and a group is founded only when all of its first members answer that they are blank.
package consensus
