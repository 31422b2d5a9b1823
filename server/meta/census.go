package meta

import (
	"slices"

	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

// sumCensuses returns nil unless each shard has counted since the last change of a duty, and so places no more files on those servers.
func sumCensuses(reports []*dated, duties uint64) map[uint32]*pb.Census {
	sums := map[uint32]*pb.Census{}
	for _, report := range reports {
		if report.GetCensuses() == nil || report.Censuses.Duties != duties {
			return nil
		}
		for id, census := range report.Censuses.Servers {
			sum := sums[id]
			sums[id] = &pb.Census{Files: sum.GetFiles() + census.Files, Bytes: sum.GetBytes() + census.Bytes, Stuck: sum.GetStuck() + census.Stuck}
		}
	}
	return sums
}

// endSweeps records what the sweepers of all shards have finished.
func (s *Server) endSweeps() error {
	own, err := s.counts()
	if err != nil {
		return err
	}
	reports, duties := s.reports(own), s.copies.duties.Load()
	for id, census := range sumCensuses(reports, duties) {
		if census.Files > 0 {
			continue
		}
		changed, err := s.dismiss(id, duties)
		if err != nil {
			return err
		}
		if changed != nil {
			duties++
		}
	}
	policy := s.copies.policy.Load()
	if !policy.Rebalancing || slices.ContainsFunc(reports, func(report *dated) bool { return report.GetRebalanced() != policy.RebalanceRound }) {
		return nil
	}
	return s.changePolicy(func(_ namespace.Map, next *record.Policy) error {
		next.Rebalancing = next.RebalanceRound != policy.RebalanceRound
		return nil
	})
}

// dismiss moves on a server that no layout names, unless a duty has changed since. It is drained only once it says that it is empty.
func (s *Server) dismiss(id uint32, duties uint64) (*record.Member, error) {
	return s.changeMember(func(m namespace.Map) (*record.Member, error) {
		member := m.Member(id)
		if m.Duties != duties || (member.Duty == pb.Duty_DRAINING && (!s.nodes.Up(id) || !s.nodes.Beat(id).GetEmpty())) {
			return nil, nil
		}
		member.Duty++
		return member, nil
	})
}
