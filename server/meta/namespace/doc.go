// Package namespace is a shard's state machine: names, inodes, sessions and the work that I/O servers still owe.
//
// It reads no clock and talks to nobody. Apply gives the same state for the same commands on every member,
// and a change that fails leaves no trace. It checks no permissions: clients' kernels do.
// A command reads no other shard's records, whose copies on this member may be behind.
// docs/disk.md lists its keys.
package namespace
