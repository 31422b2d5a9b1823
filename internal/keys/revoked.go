package keys

import (
	"sync"

	"github.com/plaitfs/plait/internal/wire/pb"
)

// revocations are those that a process has learned of, and the connections that the next may end.
type revocations struct {
	sync.Mutex
	known  *pb.Revocations
	guards map[*guard]bool
}

type guard struct {
	host *pb.Host
	end  func()
}

// Revoked reports whether a host is among those.
func Revoked(host *pb.Host, all *pb.Revocations) bool {
	at, named := all.GetHosts()[host.Name]
	return named && host.Joined <= at
}

// Revocations returns the latest that the process has learned of.
func (k *Key) Revocations() *pb.Revocations {
	k.revoked.Lock()
	defer k.revoked.Unlock()
	return k.revoked.known
}

// Refuses reports whether the process has learned that a host is revoked.
func (k *Key) Refuses(host *pb.Host) bool { return Revoked(host, k.Revocations()) }

// Learn takes in revocations, unless it knows later ones, and ends the connections of those hosts.
func (k *Key) Learn(news *pb.Revocations) {
	r := &k.revoked
	r.Lock()
	defer r.Unlock()
	if news.GetLatest() <= r.known.GetLatest() {
		return
	}
	r.known = news
	for g := range r.guards {
		if Revoked(g.host, news) {
			go g.end()
		}
	}
}

// Guard calls end if a host is revoked, or once it is, until stop is called.
func (k *Key) Guard(host *pb.Host, end func()) (stop func()) {
	r, g := &k.revoked, &guard{host, end}
	r.Lock()
	defer r.Unlock()
	if r.guards == nil {
		r.guards = map[*guard]bool{}
	}
	if r.guards[g] = true; Revoked(host, r.known) {
		go end()
	}
	return func() {
		r.Lock()
		defer r.Unlock()
		delete(r.guards, g)
	}
}
