// Package daemon is what the front ends of a mount share: how one is described and counted, and the
// control socket through which commands reach the process behind it.
//
// The front ends, kdev and fuse, translate a kernel's calls for package client and decide nothing themselves.
// A daemon must never touch the mount that it serves.
package daemon
