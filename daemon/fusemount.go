package daemon

import (
	"errors"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// FUSEMount is the Wait and the Unmount of a front end that FUSE serves.
type FUSEMount struct {
	server    *fuse.Server
	unmounted chan struct{}
}

// ServeFUSE answers the kernel's requests in the background.
func ServeFUSE(server *fuse.Server) FUSEMount {
	m := FUSEMount{server, make(chan struct{})}
	go func() {
		defer close(m.unmounted)
		server.Serve()
	}()
	return m
}

// Wait implements FrontEnd.
func (m FUSEMount) Wait() error {
	<-m.unmounted
	return nil
}

// Unmount implements FrontEnd.
func (m FUSEMount) Unmount() error {
	if err := m.server.Unmount(); err != nil {
		return errors.New(strings.TrimSpace(err.Error()))
	}
	return nil
}
