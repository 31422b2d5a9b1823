//go:build !layers

// Package layer lets benchmarks find what each layer of the data path costs, by stopping short at it, and profile a process.
// It does nothing unless the binary is built with the tag "layers", which loses data.
package layer

// StopsAt reports whether reads and writes go no further than "daemon", "socket" or "server".
func StopsAt(string) bool { return false }
