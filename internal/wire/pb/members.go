package pb

// Term returns that in which a member serves as a shard's leader, or 0.
func (s *MetaState) Term(shard uint32) uint64 {
	if leads := s.GetLeads(); uint64(shard) < uint64(len(leads)) {
		return leads[shard]
	}
	return 0
}

// Shards returns how many there are, going by the roster of shard 0.
func (r *MetaRoster) Shards() uint32 { return uint32(len(r.GetFoundings())) + 1 }

// FindMember returns the one with that id, or nil.
func FindMember(members []*MetaMember, id uint64) *MetaMember {
	for _, member := range members {
		if member.Id == id {
			return member
		}
	}
	return nil
}
