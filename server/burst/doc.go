// Package burst is the checkpoint scheduler. It does no I/O and reads no clock, so the servers and the simulator run the same code.
// docs/burst.md has the rules.
//
// A [Queue] on the metadata server says whose turn it is to write. A [Buffer] on each I/O server says how fast to write and to
// demote, by its [Plan], and what leaves flash first. [History] tells a job's whole versions from the rest.
//
// None of it bears on what a read returns: a wrong answer costs speed, and no more. The exception is [History.Doomed].
// No type here is safe for concurrent use.
package burst
