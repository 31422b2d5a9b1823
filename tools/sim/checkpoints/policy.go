package checkpoints

// Pacing says when a buffer demotes.
type Pacing int

const (
	// Adaptive is the servers' plan.
	Adaptive Pacing = iota
	// WhenIdle never demotes beside a checkpoint, which waits until there is room for all of it.
	WhenIdle
	// Always demotes at full speed.
	Always
	// Dedicated gives each job room of its own, for as many as fit. They write side by side, and it demotes when idle.
	Dedicated
)

// Leaving says what leaves the flash first.
type Leaving int

const (
	// Coldest is the servers' order.
	Coldest Leaving = iota
	// ByMTBF is that order, blind to versions.
	ByMTBF
	// Oldest goes by the time of writing.
	Oldest
	// LeastRecent goes by that of the last restart too.
	LeastRecent
)

// Policy is a scheduler.
type Policy struct {
	Name    string
	Pacing  Pacing
	Leaving Leaving
	Bypass  bool
}

// Plait is what the servers do. The others are the paper's scheduler without its options, and its baselines.
var (
	Plait      = Policy{"Plait", Adaptive, Coldest, true}
	NoBypass   = Policy{"no bypass", Adaptive, Coldest, false}
	NoVersions = Policy{"no versions", Adaptive, ByMTBF, false}
	FIFO       = Policy{"FIFO", Adaptive, Oldest, false}
	LRU        = Policy{"LRU", Adaptive, LeastRecent, false}
	MaxBW      = Policy{"MaxBW", WhenIdle, Oldest, false}
	MaxEff     = Policy{"MaxEff", Always, Oldest, false}
	Datawarp   = Policy{"Datawarp", Dedicated, Coldest, false}
)
