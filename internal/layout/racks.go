package layout

import "slices"

// placeInRacks spreads a file as evenly as it can while no rack holds more than quota copies of a datafile.
func placeInRacks(ring []Server, width, copies, quota int) [][]uint32 {
	slices.SortStableFunc(ring, lighter)
	var racks []rack
	slots := map[rack][]uint32{}
	for round, left := 0, width*copies; round < min(width, copies); round++ {
		for _, s := range ring {
			if taken := len(slots[s.rack()]); left > 0 && taken < quota*width {
				if taken == 0 {
					racks = append(racks, s.rack())
				}
				slots[s.rack()], left = append(slots[s.rack()], s.ID), left-1
			}
		}
	}
	// Dealt in turn, a run of slots that is no longer than the width gives no datafile two.
	grid := grid{rows: make([][]uint32, width), row: map[cell]int{}}
	for i := range grid.rows {
		grid.rows[i] = make([]uint32, copies)
	}
	step := 0
	for _, r := range racks {
		order := slices.Clone(slots[r])
		slices.SortStableFunc(slots[r], func(a, b uint32) int { return slices.Index(order, a) - slices.Index(order, b) })
		for _, server := range slots[r] {
			grid.add(step%width, server)
			step++
		}
	}
	return grid.rows
}

// grid has a row for each datafile and a column for each copy, and no server twice in a column.
type grid struct {
	rows [][]uint32
	row  map[cell]int
}

type cell struct {
	column int
	server uint32
}

// add puts a server in a free column of a row. If it stands in that column already, it is swapped with one where it
// does not, along the path of rows that this upsets: the proof of Kőnig's theorem on colouring edges.
func (g grid) add(row int, server uint32) {
	free, spare := slices.Index(g.rows[row], Nobody), 0
	for ; ; spare++ {
		if _, taken := g.row[cell{spare, server}]; !taken {
			break
		}
	}
	var path []int
	for at := server; at != Nobody; {
		next, taken := g.row[cell{free, at}]
		if !taken {
			break
		}
		path, at = append(path, next), g.rows[next][spare]
	}
	for _, r := range path {
		delete(g.row, cell{free, g.rows[r][free]})
		delete(g.row, cell{spare, g.rows[r][spare]})
	}
	for _, r := range path {
		first, second := g.rows[r][free], g.rows[r][spare]
		g.set(r, free, second)
		g.set(r, spare, first)
	}
	g.set(row, free, server)
}

func (g grid) set(row, column int, server uint32) {
	g.rows[row][column], g.row[cell{column, server}] = server, row
}
