package main

import (
	"os"
)

// heapFloor is never touched, and so takes no memory. It only makes the collector take a small heap for this large.
var heapFloor []byte //nolint:unused // the collector reads it

// paceCollector keeps a process with a small heap from collecting it every few megabytes, unless its user has set the pace.
func paceCollector() {
	if os.Getenv("GOGC") == "" {
		heapFloor = make([]byte, 24<<20)
	}
}
