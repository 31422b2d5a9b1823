package workload

import (
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
)

// Shuffle makes, removes or moves a directory below root, at random. Racing with others, it tries to make a loop.
// It fails only with an error that no race explains. What it leaves is for fsck to judge.
func Shuffle(random *rand.Rand, root string) (err error) {
	pick := func() string {
		path := root
		for range 1 + random.IntN(3) {
			path = filepath.Join(path, []string{"a", "b"}[random.IntN(2)])
		}
		return path
	}
	switch from, to := pick(), pick(); random.IntN(5) {
	case 0, 1:
		err = os.Mkdir(to, 0o755)
	case 2:
		err = os.NewSyscallError("rmdir "+from, syscall.Rmdir(from))
	default:
		err = os.NewSyscallError("rename "+from+" "+to, syscall.Rename(from, to))
	}
	// The kernel gives the last two when it finds that another client has moved a directory on its way.
	raced := []error{syscall.ENOENT, syscall.EEXIST, syscall.ENOTEMPTY, syscall.EINVAL, syscall.ESTALE, syscall.ELOOP}
	if slices.ContainsFunc(raced, func(errno error) bool { return errors.Is(err, errno) }) {
		return nil
	}
	return err
}
