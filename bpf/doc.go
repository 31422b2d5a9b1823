// Package bpf loads the probes in probes/, which show where I/O waits, and reads what they have summed in the kernel.
//
// Each trace is started by its function and runs until its Stop, which returns the report. The compiled probes are part of the
// program and fit any kernel that has BTF, so users need no compiler. `make generate` compiles them again.
package bpf
