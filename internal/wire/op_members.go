package wire

import "github.com/plaitfs/plait/internal/wire/pb"

// The operations of every member of the metadata's Raft group.
var (
	MetaProbe    = Method[pb.MetaProbeRequest, pb.MetaState]{Op: 40, Urgent: true}
	RaftMessages = Method[pb.RaftEnvelope, pb.Empty]{Op: 41, Privileged: true}
	RaftSnapshot = Method[pb.RaftSnapshotPart, pb.Empty]{Op: 42, Privileged: true}
	MetaTime     = Method[pb.Empty, pb.ServerClock]{Op: 47, Urgent: true}
)

// The operations of its leader.
var (
	MetaList   = Method[pb.Empty, pb.MetaRoster]{Op: 43}
	MetaAdd    = Method[pb.MetaMember, pb.MetaMember]{Op: 44, Privileged: true} // by address
	MetaRemove = Method[pb.MetaMember, pb.Empty]{Op: 45, Privileged: true}      // by id
	MetaBackup = Method[pb.MetaBackupRequest, pb.MetaBackupPart]{Op: 46, Privileged: true}
)
