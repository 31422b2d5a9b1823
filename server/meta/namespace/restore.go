package namespace

import "github.com/plaitfs/plait/internal/kv"

// Prefix starts the key of each of the shard's records.
func (s Shard) Prefix() kv.Key { return s.View(nil).prefix }
