// Package wire is the format of all that Plait sends: frames, the heads and checksums of data
// requests, statuses and the table of control operations. docs/wire.md specifies it.
//
// Every parser here checks a length against its limit before it allocates.
package wire
