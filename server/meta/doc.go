// Package meta is the metadata server: it puts the namespace behind Raft, answers clients, and drives
// what I/O servers must do for a truncation or a removal.
//
// A reply to a change leaves only when the change is durable. Which files are open is known in memory
// alone, so after a restart no orphan is freed until every session has said what it holds, or has expired.
package meta
