// Package grant signs and checks the proof that a session may read or write one file.
//
// The metadata server signs at open, and I/O servers check each request, with a key that only servers
// hold. A grant carries the time of its issue on the cluster's clock. An I/O server refuses those older
// than Lifetime, so it need not remember a truncation or a removal for longer than that.
package grant
