package wire

import "github.com/plaitfs/plait/internal/wire/pb"

// The operations of every member of the metadata's Raft group.
var (
	MetaProbe    = Method[pb.MetaProbeRequest, pb.MetaState]{Name: "meta_probe", Op: 40, Urgent: true}
	RaftMessages = Method[pb.RaftEnvelope, pb.Empty]{Name: "raft_messages", Op: 41, Privileged: true}
	RaftSnapshot = Method[pb.RaftSnapshotPart, pb.Empty]{Name: "raft_snapshot", Op: 42, Privileged: true}
	MetaTime     = Method[pb.Empty, pb.ServerClock]{Name: "meta_time", Op: 47, Urgent: true}
)

// The operations of its leader.
var (
	MetaList   = Method[pb.Empty, pb.MetaRoster]{Name: "meta_list", Op: 43}
	MetaAdd    = Method[pb.MetaMember, pb.MetaMember]{Name: "meta_add", Op: 44, Privileged: true} // by address
	MetaRemove = Method[pb.MetaMember, pb.Empty]{Name: "meta_remove", Op: 45, Privileged: true}   // by id
	MetaBackup = Method[pb.MetaBackupRequest, pb.MetaBackupPart]{Name: "meta_backup", Op: 46, Privileged: true}
)
