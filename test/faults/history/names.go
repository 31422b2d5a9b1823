package history

import (
	"slices"
	"syscall"

	"github.com/anishathalye/porcupine"
)

// Names is how many names of a directory the clients fight over. They count from 1.
const Names = 4

// unknown is the inode of a create that failed, and may have been made.
const unknown = ^uint64(0)

// directory has the inode of each name, or 0.
type directory [Names + 1]uint64

// naming is a call on names, as the model's input.
type naming struct{ *Call }

func (n naming) changes() bool { return n.Kind != Stat && n.Errno == 0 }

var namesModel = porcupine.Model{
	Init: func() any { return directory{} },
	Step: func(state, input, _ any) (bool, any) {
		d, c := state.(directory), input.(naming).Call
		missing, taken := d.obstacles(c)
		switch {
		case c.Errno == syscall.ENOENT:
			return missing, d
		case c.Errno == syscall.EEXIST:
			return taken, d
		case missing || taken:
			return c.Failed(), d
		}
		return d.apply(c)
	},
}

func (d directory) obstacles(c *Call) (missing, taken bool) {
	missing = c.From != 0 && d[c.From] == 0
	if c.Kind == Link {
		missing = !slices.Contains(d[:], c.Inode)
	}
	return missing, c.To != 0 && c.Kind != Replace && d[c.To] != 0
}

func (d directory) apply(c *Call) (bool, directory) {
	switch c.Kind {
	case Stat:
		if d[c.From] != unknown && d[c.From] != c.Inode {
			return false, d
		}
		d[c.From] = c.Inode
	case Move:
		d[c.From], d[c.To] = 0, d[c.From]
	case Unlink:
		d[c.From] = 0
	default:
		if d[c.To] = c.Inode; c.Inode == 0 {
			d[c.To] = unknown
		}
	}
	return true, d
}

// checkNames checks one directory.
func (h *History) checkNames(calls []*Call) (checked int, err error) {
	var operations []porcupine.Operation
	for _, c := range calls {
		end := c.End
		if c.Failed() {
			end = never // it may be made at any time, or after all else, which is as good as not at all
		}
		if !c.Failed() || c.Kind != Stat {
			operations = append(operations, porcupine.Operation{Input: naming{c}, Call: int64(c.Begin), Return: int64(end)})
		}
	}
	return len(operations), h.linearize("the directory "+calls[0].Path, namesModel, operations)
}
