package store

import (
	"slices"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// inventoryPage bounds the files in one reply.
const inventoryPage = 4096

// takeInventory goes by the directories, so it finds what the catalog does not know too.
func (s *Server) takeInventory(from *pb.Inventory) (holdings []*pb.Holding, next *pb.Inventory, err error) {
	var page []uint64
	for bucket := from.Bucket; bucket < buckets && next == nil; bucket++ {
		numbers, err := s.inodesIn(uint64(bucket)) // in order
		if err != nil {
			return nil, nil, err
		}
		numbers = slices.DeleteFunc(numbers, func(number uint64) bool { return bucket == from.Bucket && number < from.From })
		if room := inventoryPage - len(page); len(numbers) > room {
			numbers, next = numbers[:room], &pb.Inventory{Bucket: bucket, From: numbers[room]}
		}
		page = append(page, numbers...)
	}
	holdings, err = s.inspect(page)
	return holdings, next, err
}

// inspect reads the records first, since a segment has its file for as long as it has one of those.
func (s *Server) inspect(numbers []uint64) (holdings []*pb.Holding, err error) {
	for _, number := range numbers {
		var recorded, present []segmentID
		err := s.cache.shared(number, func(*inode) (err error) { // so that no past comes or goes in between
			if recorded, err = s.catalog.segmentsOf(number); err == nil {
				present, err = s.filesOf(number)
			}
			return err
		})
		if err != nil {
			return nil, err
		}
		ids := slices.SortedFunc(slices.Values(slices.Concat(recorded, present)), segmentID.compare)
		slices.SortFunc(recorded, segmentID.compare)
		slices.SortFunc(present, segmentID.compare)
		for i, id := range slices.Compact(ids) {
			if i == 0 || holdings[len(holdings)-1].Datafile != id.datafile {
				holdings = append(holdings, &pb.Holding{Inode: number, Datafile: id.datafile})
			}
			holding := holdings[len(holdings)-1]
			if _, there := slices.BinarySearchFunc(present, id, segmentID.compare); !there {
				holding.Missing++
			}
			if _, known := slices.BinarySearchFunc(recorded, id, segmentID.compare); known && !id.isPast() {
				bytes, err := s.writtenIn(id)
				if holding.Bytes += bytes; err != nil {
					return nil, err
				}
			}
		}
	}
	return holdings, nil
}

// writtenIn does not go by the record alone, which lags while the segment is open.
func (s *Server) writtenIn(id segmentID) (bytes uint64, err error) {
	err = s.cache.shared(id.inode, func(n *inode) error {
		if n.fence.Removed {
			return nil
		}
		u, err := s.findUsage(n, id)
		bytes = uint64(u.written) * wire.BlockSize
		return err
	})
	return bytes, err
}
