package sessions

import "github.com/plaitfs/plait/internal/wire/pb"

// Visit counts a request's work to its session. It reports false if a key with limits names the session of another realm.
func (t *Table) Visit(id uint64, realm uint32, work int) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	found := t.byID[id]
	if found == nil {
		return true
	}
	found.work += uint64(work)
	return realm == 0 || found.attached == 0 || found.realm == realm
}

// Stands reports whether a session has a lease on an inode, or has it open.
func (t *Table) Stands(id, inode uint64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byID[id] != nil && t.byID[id].standings[inode] != nil
}

// Load returns the work that each session has asked for.
func (t *Table) Load() *pb.LoadReply {
	t.mu.Lock()
	defer t.mu.Unlock()
	reply := &pb.LoadReply{}
	for id, found := range t.byID {
		reply.Sessions = append(reply.Sessions, &pb.SessionLoad{Session: id, Client: found.client, Served: &pb.Served{Requests: found.work}})
	}
	return reply
}
