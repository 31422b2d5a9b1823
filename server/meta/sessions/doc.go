// Package sessions is what the metadata server knows in memory of its clients: which are alive, and the leases,
// open files and locks that they hold. It does no I/O and reads no clock. A call that cannot go ahead returns a
// channel, which closes when it is worth trying again.
//
// Requests overtake each other, so each has a serial number, and a lease is known by that of the request that won
// it. Giving a lease back has no effect on a later one. An attach replaces all that its session held, and outdates
// every earlier request. After a restart nothing is given out until each session has attached or has been evicted.
package sessions
