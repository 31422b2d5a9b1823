package lower

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

const maxNFSConnections = 16

// glusterCaches are those in GlusterFS's own daemon, which the kernel cannot be told to empty. The patterns match the names
// in a managed volume. Writes may still be gathered, but only until a close and never with O_DIRECT.
var glusterCaches = []string{
	"*-md-cache.pass-through=true", "*-io-cache.pass-through=true", "*-nl-cache.pass-through=true",
	"*-read-ahead.pass-through=true", "*-readdir-ahead.pass-through=true", "*-open-behind.pass-through=true",
	"*-quick-read.max-file-size=0", // it has no pass-through, and an unknown option is ignored
	"*write-behind.flush-behind=off", "*write-behind.strict-O_DIRECT=on",
}

func (r Request) isNFS() bool { return r.Type == "nfs" || r.Type == "nfs4" }

// command returns what mounts a source with a cache and a connection of its own.
func (r Request) command(source, dir string) []string {
	var own []string
	switch {
	case r.Type == "glusterfs":
		return r.glusterCommand(source, dir)
	case r.isNFS():
		own = []string{"nosharecache", "lookupcache=positive", "nconnect=" + strconv.Itoa(r.nfsConnections())}
		if len(r.Sources) > 1 && !slices.ContainsFunc(r.Options, isNFS3) { // or a second address of one server is not used
			own = append(own, "max_connect="+strconv.Itoa(maxNFSConnections))
		}
	case r.Type == "cifs" || r.Type == "smb3":
		own = []string{"nosharesock"}
	case r.Type == "ceph":
		own = []string{"noshare"}
	}
	return []string{"mount", "-t", r.Type, "-o", strings.Join(slices.Concat([]string{"defaults"}, own, r.Options), ","), "--", source, dir}
}

func isNFS3(option string) bool { return option == "vers=3" || option == "nfsvers=3" }

// nfsConnections is for each source. Linux shares one set among all mounts of a server, and deals calls to it in turn.
func (r Request) nfsConnections() int {
	return min((r.Count+len(r.Sources)-1)/len(r.Sources), maxNFSConnections)
}

// checkOptions looks at those that a mount has ended up with.
func (r Request) checkOptions(effective string) error {
	if r.isNFS() && r.Count > 1 && slices.Contains(strings.Split(effective, ","), "vers=4.0") {
		return errors.New("NFS 4.0 cannot decline delegations, under which the mounts would miss each other's writes: give -o vers=3, 4.1 or later")
	}
	if !r.isNFS() || slices.ContainsFunc(r.Options, func(option string) bool { return strings.HasPrefix(option, "nconnect=") }) {
		return nil
	}
	have := 1
	for option := range strings.SplitSeq(effective, ",") {
		if count, ok := strings.CutPrefix(option, "nconnect="); ok {
			have, _ = strconv.Atoi(count)
		}
	}
	if want := r.nfsConnections(); have < want {
		return fmt.Errorf("it would share the %d connections of another NFS mount of that server: unmount that, or give it nconnect=%d", have, want)
	}
	return nil
}

// glusterCommand passes mount.glusterfs by, which takes only one xlator-option.
func (r Request) glusterCommand(source, dir string) []string {
	args := []string{"glusterfs"}
	if at := strings.LastIndexByte(source, ':'); at > 0 && !strings.HasPrefix(source, "/") {
		volume, subdir, _ := strings.Cut(strings.TrimPrefix(source[at+1:], "/"), "/")
		if args = append(args, "--volfile-server="+strings.Trim(source[:at], "[]"), "--volfile-id="+volume); subdir != "" {
			args = append(args, "--subdir-mount=/"+subdir)
		}
	} else {
		args = append(args, "--volfile="+source)
	}
	for _, option := range glusterCaches {
		args = append(args, "--xlator-option="+option)
	}
	for _, option := range r.Options {
		switch name, value, _ := strings.Cut(option, "="); name {
		case "ro":
			args = append(args, "--read-only")
		case "backup-volfile-servers":
			for server := range strings.SplitSeq(value, ":") {
				args = append(args, "--volfile-server="+server)
			}
		default:
			args = append(args, "--"+option)
		}
	}
	return append(args, "--", dir)
}
