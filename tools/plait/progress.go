package main

import (
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// terminalSize is nil unless the file is a terminal.
func terminalSize(file *os.File) *unix.Winsize {
	size, err := unix.IoctlGetWinsize(int(file.Fd()), unix.TIOCGWINSZ)
	if err != nil {
		return nil
	}
	return size
}

// showProgress rewrites one line on a terminal, and says nothing elsewhere. An empty text takes the line away.
func showProgress(text string) {
	size := terminalSize(os.Stderr)
	if size == nil {
		return
	}
	line := []rune(printable(text))
	if size.Col > 0 { // one that wraps cannot be rewritten
		line = line[:min(len(line), int(size.Col)-1)]
	}
	fmt.Fprint(os.Stderr, "\r\033[K", string(line))
}

// showWaiting is for work that cannot tell how far it is.
func showWaiting(what string) (done func()) {
	var showing sync.WaitGroup
	ended, began := make(chan struct{}), time.Now()
	showing.Go(func() {
		for {
			select {
			case <-time.After(time.Second):
				showProgress(fmt.Sprintf("%s: %v", what, time.Since(began).Round(time.Second)))
			case <-ended:
				showProgress("")
				return
			}
		}
	})
	return func() {
		close(ended)
		showing.Wait()
	}
}
