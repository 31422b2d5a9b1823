// Package kdev is the front end for plait.ko. It mounts, answers the module's upcalls from a
// client.Client, and dials the strands that the module then owns. File data never comes here.
//
// One goroutine reads the device, and each upcall gets a goroutine of its own, since any of them
// may wait for a server. The reader notes an upcall before it reads the next, so a cancellation or
// a release always finds what it is about. Replies that are ready together leave in one write.
//
// A lease that the module is to use at once stays in use here until its reply is written. Any other
// goes along on the chance: the module voids it if a recall has overtaken it.
//
// The process that serves a mount must never use it: a thread that waited in the module for its
// own process could keep the device open after a kill, and then nothing would free it.
//
// docs/module.md describes the module and its ABI.
package kdev
