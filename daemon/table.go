package daemon

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// ErrNotPlait says that a path is on some other file system.
var ErrNotPlait = errors.New("is not on a Plait mount")

// HorizontalType is the type of a horizontal mount.
const HorizontalType = "plait_stack"

// Mounted is a Plait mount in the kernel's table.
type Mounted struct {
	Dir, Source string
	Root        string // the directory of the source that it shows: "/", unless it is a bind mount
	Device      string // MAJOR:MINOR
	Owner       int    // the user whose daemon serves it
	FUSE        bool
	Horizontal  bool // of another file system
	Encrypted   bool // known only of the module's
}

var (
	mountIDPattern = regexp.MustCompile(`(?m)^mnt_id:\s*(\d+)$`)
	ownerPattern   = regexp.MustCompile(`\buser_id=(\d+)`)
)

// Find returns the mount that holds path, and the path without symbolic links. For a mount's own directory
// it asks the file system nothing, so it works when the daemon or the servers are away.
func Find(path string) (Mounted, string, error) {
	mount, resolved, err := FindAny(path)
	if mount.Horizontal {
		return Mounted{}, resolved, fmt.Errorf("%s %w", path, ErrNotPlait)
	}
	return mount, resolved, err
}

// FindAny is like Find, and takes horizontal mounts too.
func FindAny(path string) (mount Mounted, resolved string, err error) {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return mount, "", fmt.Errorf("%s: %w", path, err)
	}
	defer func() { _ = unix.Close(fd) }()
	resolved, linkErr := os.Readlink(fmt.Sprintf("/proc/self/fd/%d", fd))
	info, infoErr := os.ReadFile(fmt.Sprintf("/proc/self/fdinfo/%d", fd))
	id := number(mountIDPattern, string(info))
	entries, tableErr := mountinfo.GetMounts(func(entry *mountinfo.Info) (skip, stop bool) { return entry.ID != id, entry.ID == id })
	if err := errors.Join(linkErr, infoErr, tableErr); err != nil {
		return mount, "", fmt.Errorf("cannot read the mount table: %w", err)
	}
	fsType, fuse := "", false
	if len(entries) > 0 {
		fsType, fuse = strings.CutPrefix(entries[0].FSType, "fuse.")
	}
	if fsType != "plait" && fsType != HorizontalType {
		return mount, resolved, fmt.Errorf("%s %w", path, ErrNotPlait)
	}
	entry := entries[0]
	return Mounted{
		Dir: entry.Mountpoint, Source: entry.Source, Root: entry.Root,
		Device: fmt.Sprintf("%d:%d", entry.Major, entry.Minor), Owner: number(ownerPattern, entry.VFSOptions),
		FUSE: fuse, Horizontal: fsType == HorizontalType, Encrypted: slices.Contains(strings.Split(entry.VFSOptions, ","), "encrypt"),
	}, resolved, nil
}

// Sole returns a mount of the only cluster that this machine has mounted, if there is just one.
func Sole() (Mounted, bool) {
	entries, _ := mountinfo.GetMounts(mountinfo.FSTypeFilter("plait", "fuse.plait"))
	servers := func(entry *mountinfo.Info) string { return strings.Split(entry.Source, ":/")[0] }
	if len(entries) == 0 || slices.ContainsFunc(entries, func(entry *mountinfo.Info) bool { return servers(entry) != servers(entries[0]) }) {
		return Mounted{}, false
	}
	mounted, _, err := Find(entries[0].Mountpoint)
	return mounted, err == nil
}

// number returns what the pattern's group matches in text, or 0.
func number(pattern *regexp.Regexp, text string) int {
	if match := pattern.FindStringSubmatch(text); match != nil {
		n, _ := strconv.Atoi(match[1])
		return n
	}
	return 0
}

// runDir holds the control sockets and the log of a user's daemons.
func runDir(uid int) string {
	if uid == 0 {
		return "/run/plait"
	}
	return fmt.Sprintf("/tmp/plait-%d", uid)
}

// RunDir makes and returns the directory for the control sockets and the log of this user's daemons.
func RunDir() (string, error) {
	dir := runDir(os.Geteuid())
	if err := os.Mkdir(dir, 0o755); err != nil && !errors.Is(err, os.ErrExist) {
		return "", err
	}
	var stat unix.Stat_t
	if err := unix.Lstat(dir, &stat); err != nil {
		return "", err
	}
	if stat.Mode&unix.S_IFMT != unix.S_IFDIR || int(stat.Uid) != os.Geteuid() || stat.Mode&0o022 != 0 {
		return "", fmt.Errorf("%s is not a directory of this user alone: remove it", dir)
	}
	return dir, nil
}

// JournalOf returns the client.Config.Journal of the daemons that serve a mount point, one after the other.
func JournalOf(mountPoint string) (string, error) {
	dir, err := RunDir()
	sum := sha256.Sum256([]byte(mountPoint))
	return fmt.Sprintf("%s/%x", dir, sum[:8]), err
}

func (m Mounted) socket() string { return runDir(m.Owner) + "/" + m.Device + ".sock" }

func (m Mounted) sessionFile() string { return runDir(m.Owner) + "/" + m.Device + ".session" }

// NoteSession records the session behind a mount whose kernel knows nothing of it.
func (m Mounted) NoteSession(id uint64) error {
	if _, err := RunDir(); err != nil {
		return err
	}
	return os.WriteFile(m.sessionFile(), strconv.AppendUint(nil, id, 10), 0o600)
}

// Session returns what NoteSession recorded, or 0.
func (m Mounted) Session() uint64 {
	text, _ := os.ReadFile(m.sessionFile())
	id, _ := strconv.ParseUint(string(text), 10, 64)
	return id
}

// RaiseReadAhead sets how many bytes the kernel reads ahead on a mount through FUSE.
func RaiseReadAhead(dir string, size int) error {
	mounted, _, err := FindAny(dir)
	if err != nil {
		return err
	}
	return os.WriteFile("/sys/class/bdi/"+mounted.Device+"/read_ahead_kb", []byte(strconv.Itoa(size>>10)), 0)
}
