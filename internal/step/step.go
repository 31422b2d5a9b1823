//go:build !steps

// Package step names the points at which a server may die in the middle of an operation, so that tests can stop it at each.
// It does nothing unless the binary is built with the tag "steps".
package step

// Reached follows a step of an operation, which its order or its number tells from others.
func Reached(name string, operation any) { _, _ = name, operation }
