package namespace

import (
	"crypto/rand"
	"fmt"
	"math"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// A create reads the map to place its file. This is the state machine alone, on a store in memory.
func BenchmarkCreateWithAMap(b *testing.B) {
	for _, servers := range []int{3, 60, 1000} {
		b.Run(fmt.Sprint("servers=", servers), func(b *testing.B) {
			s := newShard(b)
			for i := len(s.Map().Members); i < servers; i++ {
				s.apply(&record.Command{Kind: &record.Command_Join{Join: &record.Member{
					Uuid: []byte(rand.Text()), Name: fmt.Sprint("io", i+1), Address: fmt.Sprintf("10.0.%d.%d:7411", i/250, i%250+1),
					BootId: math.MaxUint64, Start: &pb.Start{Count: 1, Nonce: math.MaxUint64},
				}}})
			}
			var last, left uint64
			for b.Loop() {
				if left == 0 {
					granted := s.change(&pb.Change{Kind: &pb.Change_GrantInodes{GrantInodes: &pb.GrantInodes{}}}).Granted
					s.nextInode, left = granted.First, granted.Count
				}
				last, left = s.file(root, fmt.Sprint(s.nextInode)), left-1
			}
			inode, err := s.Inode(last)
			if err != nil {
				b.Fatal(err)
			}
			b.ReportMetric(float64(proto.Size(s.Map().Map)), "map-bytes")
			b.ReportMetric(float64(proto.Size(inode)), "inode-bytes")
		})
	}
}
