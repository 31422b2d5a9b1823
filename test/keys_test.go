package test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/posix"
)

func (c *cluster) token(t *testing.T, args ...string) string {
	var made struct{ Token string }
	c.run(t, append([]string{"token", "--json"}, args...)...).reports(t, &made)
	return made.Token
}

// joining returns the command by which a host joins, and the cluster as that host then has it.
func (c *cluster) joining(t *testing.T, name, token string) (*process, *cluster) {
	host := &cluster{root: c.root, config: c.newDir(t) + "/plait.toml"}
	return host.run(t, "join", c.metaAddress(t), token, "--name", name), host
}

func (c *cluster) newClient(t *testing.T, name string, limits ...string) *cluster {
	join, host := c.joining(t, name, c.token(t, append([]string{"client"}, limits...)...))
	join.succeeds(t)
	return host
}

func TestKeysWithLimits(t *testing.T) {
	c := newCluster(t, "--shards", "2", "--copies", "2")
	for _, each := range []struct {
		name  string
		check func(*testing.T, *cluster)
	}{{"read-only", readOnlyKey}, {"confined", confinedKey}, {"root squashed", squashedKey}, {"and encryption", encryption}, {"revoked", revokedKey}} {
		t.Run(each.name, func(t *testing.T) {
			rewindWatchdog()
			each.check(t, c)
		})
	}
}

func readOnlyKey(t *testing.T, c *cluster) {
	writeNoise(t, c.dir+"/shown", 1, mib)
	dir := c.newClient(t, "reader", "--read-only").mount(t, "-o", "rw")
	wantNoise(t, dir+"/shown", 1, mib)
	wantError(t, "a change", os.Remove(dir+"/shown"), unix.EROFS)
	must(t, unix.Mount("", dir, "", unix.MS_REMOUNT, "")) // as its root can
	wantError(t, "a change that the kernel lets through", os.Remove(dir+"/shown"), unix.EROFS)
	wantError(t, "a write likewise", os.WriteFile(dir+"/shown", []byte("x"), 0), unix.EROFS)
	wantNoise(t, c.dir+"/shown", 1, mib)
}

func confinedKey(t *testing.T, c *cluster) {
	must(t, os.MkdirAll(c.dir+"/projects/own", 0o755))
	writeText(t, c.dir+"/projects/secret", "secret")
	host := c.newClient(t, "confined", "--root", "/projects/own")
	must(t, os.Rename(c.dir+"/projects/own", c.dir+"/projects/renamed"))
	dir := host.mount(t)
	checkThrough(t, dir, c.dir+"/projects/renamed", []behaviour{
		{"names", namesComeAndGo}, {"links", hardLinks}, {"renames", renames}, {"removed files", openButRemoved}, {"truncation", truncation}, {"small files", smallFileGrows},
	})
	plait(t, "mount", "--config", host.config, ":/../secret", c.newDir(t)).refuses(t, "no such file")

	must(t, os.MkdirAll(dir+"/leaving/below", 0o755))
	writeNoise(t, dir+"/leaving/below/file", 1, mib)
	below, held := openFile(t, dir+"/leaving/below", os.O_RDONLY), openFile(t, dir+"/leaving/below/file", os.O_RDONLY)
	must(t, os.Rename(c.dir+"/projects/renamed/leaving", c.dir+"/projects/left"))
	tries := 0
	eventually(t, "a directory that was moved out is out of reach", func() bool {
		tries++
		writeText(t, fmt.Sprint(c.dir, "/projects/left/below/", tries), "")
		return unix.Fstatat(int(below.Fd()), fmt.Sprint(tries), new(unix.Stat_t), 0) != nil
	})
	wantBytes(t, "a file that was open", readAt(t, held, make([]byte, mib), 0), someNoise(1, mib))

	must(t, errors.Join(os.MkdirAll(dir+"/busy/below", 0o755), os.Mkdir(dir+"/stays", 0o755)))
	busy, made := openFile(t, dir+"/busy/below", os.O_RDONLY), 0
	must(t, unix.Mkdirat(int(busy.Fd()), "first", 0o755))
	must(t, os.Rename(c.dir+"/projects/renamed/busy", c.dir+"/projects/busy"))
	eventually(t, "a directory in which changes are deferred is out of reach", func() bool {
		made++
		writeText(t, fmt.Sprint(dir, "/stays/", made), "kept")
		return unix.Mknodat(int(busy.Fd()), fmt.Sprint(made), unix.S_IFREG|0o644, 0) != nil
	})
	wantEqual(t, "the names that were made, there and elsewhere", len(strings.Fields(names(t, c.dir+"/projects/busy/below")+" "+names(t, c.dir+"/projects/renamed/stays"))), 2*made)
	wantEqual(t, "changes that were lost", statsOf(t, dir).Journal.Lost, 0)
}

func squashedKey(t *testing.T, c *cluster) {
	ours := subdirectory(t, c.dir, "squash")
	a, b := c.dir+ours, c.newClient(t, "squashed", "--squash-root").mount(t)+ours
	must(t, errors.Join(os.Mkdir(a+"tmp", 0o755), os.Chmod(a+"tmp", 0o777|os.ModeSticky), os.Mkdir(a+"shut", 0o700)))
	for _, name := range []string{"public", "private", "tmp/roots", "shut/inside"} {
		writeNoise(t, a+name, 1, 100*kib)
	}
	must(t, os.Chmod(a+"private", 0o600))
	wantNoise(t, b+"public", 1, 100*kib)
	must(t, os.Mkdir(b+"tmp/dir", 0o755))
	writeNoise(t, b+"tmp/dir/made", 2, mib)
	wantNoise(t, a+"tmp/dir/made", 2, mib)
	made := lstat(t, a+"tmp/dir/made")
	wantEqual(t, "the owners of what root made", [2]uint32{made.Uid, made.Gid}, [2]uint32{posix.Nobody, posix.Nobody})
	writeText(t, b+"tmp/dir/fresh", "so that its changes could be deferred")
	reads := func(path string) error {
		_, err := os.ReadFile(path)
		return err
	}
	for what, err := range map[string]error{
		"reading root's file": reads(b + "private"), "reading in root's directory": reads(b + "shut/inside"),
		"writing root's file": os.WriteFile(b+"public", nil, 0), "making in root's directory": os.Mkdir(b+"new", 0o755),
		"removing there": os.Remove(b + "public"), "removing root's from a sticky one": os.Remove(b + "tmp/roots"),
		"chmod": os.Chmod(b+"private", 0o644), "giving to root": os.Chown(b+"tmp/dir/fresh", 0, -1), "giving to its group": os.Chown(b+"tmp/dir/fresh", -1, 0),
		"a device": unix.Mknod(b+"tmp/dir/disk", unix.S_IFBLK|0o666, 0x801), "a link": os.Link(b+"private", b+"tmp/dir/link"),
		"a trusted attribute": unix.Setxattr(b+"tmp/dir/fresh", "trusted.x", nil, 0),
	} {
		wantError(t, what, err, fs.ErrPermission)
	}
	must(t, os.RemoveAll(b+"tmp/dir"))
	wantEqual(t, "what is left", names(t, a+"tmp"), "roots")
	wantEqual(t, "changes that were lost", statsOf(t, b).Journal.Lost, 0)
}

func revokedKey(t *testing.T, c *cluster) {
	spare, gone, stays := c.token(t, "client"), c.newClient(t, "gone"), c.newClient(t, "stays")
	dir := gone.mount(t, "-o", "timeout=2s")
	writeNoise(t, c.dir+"/large", 1, mib)
	large := openFile(t, dir+"/large", os.O_RDONLY|unix.O_DIRECT)
	readAt(t, large, aligned(t, block), 0)
	c.run(t, "host", "revoke", "gnoe").refuses(t, "plait host list")
	c.run(t, "host", "revoke", "gone").succeeds(t)
	if _, err := large.ReadAt(aligned(t, block), 0); err == nil {
		t.Error("the I/O servers still serve a revoked host")
	}
	gone.run(t, "status").refuses(t, "revoked")
	stays.run(t, "status").succeeds(t)
	join, _ := c.joining(t, "alias", spare)
	join.refuses(t, "void")
	if list := strings.Join(strings.Fields(c.run(t, "host", "list").succeeds(t)), " "); !strings.Contains(list, "gone client / revoked") || !strings.Contains(list, "stays client / valid") {
		t.Errorf("plait host list printed: %s", list)
	}
	gone.run(t, "join", c.metaAddress(t), c.token(t, "client"), "--name", "gone").succeeds(t)
	gone.run(t, "status").succeeds(t)
	must(t, unix.Unmount(dir, unix.MNT_FORCE|unix.MNT_DETACH))
}

// overheard returns the bytes that loopback carried during work.
func overheard(t *testing.T, work func()) (heard []byte) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM, unix.ETH_P_IP>>8)
	must(t, err)
	defer func() { must(t, unix.Close(fd)) }()
	must(t, errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64*mib), unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Usec: 10000})))
	var done atomic.Bool
	together(t, func(*testing.T) {
		defer done.Store(true)
		work()
	}, func(*testing.T) {
		for packet, ended := make([]byte, 256*kib), false; ; ended = done.Load() {
			if n, err := unix.Read(fd, packet); err == nil {
				heard = append(heard, packet[:n]...)
			} else if ended && errors.Is(err, unix.EAGAIN) {
				return
			}
		}
	})
	return heard
}

func encryption(t *testing.T, c *cluster) {
	s := c.serve(t, frontEnd())
	unmount(t, s.dir)
	s.mountAgain(t, "-o", "encrypt")
	if frontEnd() == "kernel" {
		killDaemon(t, s.daemon)
		s.mountAgain(t) // which must not end the encryption
	}
	for _, way := range []struct {
		name, writer, reader string
	}{{"in the clear", c.dir, c.mount(t)}, {"encrypted", s.dir, c.mount(t, "-o", "encrypt")}} {
		text := bytes.Repeat([]byte("a secret, "+way.name), 2*mib/20)
		heard := overheard(t, func() {
			must(t, os.WriteFile(way.writer+"/"+way.name, text, 0o644))
			wantContent(t, way.reader+"/"+way.name, text)
		})
		wantEqual(t, "that the write, its second copy and the read were all heard", len(heard) >= 3*len(text), true)
		wantEqual(t, "that the text could be read "+way.name, bytes.Contains(heard, text[:40]), way.writer == c.dir)
	}
}

func TestServersRefuseWhoeverHasNoGoodKey(t *testing.T) {
	c := newCluster(t, "--io", "1")
	brief, host := c.token(t, "client", "--valid", "1s"), c.newClient(t, "c1")
	expires := time.Now().Add(time.Second)
	for _, args := range [][]string{
		{"token", "meta"}, {"host", "list"}, {"host", "revoke", "c2", "--force"}, {"settings", "copies=1"}, {"node", "drain", "io1"}, {"node", "rebalance"}, {"scrub"}, {"fsck"},
		{"snapshot", "create", "x"}, {"meta", "backup", c.root + "/backup"}, {"meta", "remove", "meta1"}, {"job", "calibrate"}, {"top"},
	} {
		host.run(t, args...).fails(t, "a client may not administer")
	}
	join, _ := c.joining(t, "c2", c.token(t, "client"))
	join.Args = append(join.Args, "--role", "io")
	join.refuses(t, "does not allow")
	c.run(t, "host", "revoke", "--force", "meta1").refuses(t, "plait meta remove")
	promoted := c.newClient(t, "promoted", "--read-only")
	promoted.run(t, "join", c.metaAddress(t), c.token(t, "io"), "--name", "promoted", "--role", "none").succeeds(t)
	writeText(t, promoted.mount(t)+"/file", "with the server's key, and not the old one")

	key := filepath.Dir(host.config) + "/keys/client.pem"
	wantEqual(t, "the modes of the key and its directory", [2]uint32{lstat(t, key).Mode & 0o777, lstat(t, filepath.Dir(key)).Mode & 0o777}, [2]uint32{0o600, 0o700})
	must(t, os.Remove(key))
	host.run(t, "status").refuses(t, "cannot read the key", "plait join")
	foreign := c.newDir(t)
	plait(t, "init", foreign, "--meta", c.metaAddress(t)).succeeds(t)
	plait(t, "status", "--config", foreign+"/plait.toml").refuses(t, "another cluster")
	plait(t, "join", c.metaAddress(t), c.token(t, "client"), "--config", foreign+"/plait.toml").refuses(t, "another cluster")

	time.Sleep(time.Until(expires)) // the token's life is what is tested
	join, late := c.joining(t, "late", brief)
	join.refuses(t, "expired", "plait token")
	wantEqual(t, "what a refused host keeps", names(t, filepath.Dir(late.config)), "")
	join, _ = c.joining(t, "cut", brief[:len(brief)-8])
	join.refuses(t, "not a whole token")

	logs := readText(t, c.state+"/meta1/log") + readText(t, c.state+"/io1/log") + readText(t, c.state+"/mount.log")
	secret := strings.Split(readText(t, c.state+"/keys/authority.pem"), "\n")[1]
	if slices.ContainsFunc([]string{"plait1-", "PRIVATE", secret}, func(word string) bool { return strings.Contains(logs, word) }) {
		t.Errorf("a log has a secret:\n%s", logs)
	}
}

func TestServersCanStillBeJoinedAfterAStartHasFailed(t *testing.T) {
	root := workspace(t)
	taken, err := net.Listen("tcp", "127.0.0.1:7500")
	must(t, err)
	node := func(number int, args ...string) *process {
		return plait(t, append(args, "--name", fmt.Sprint("s", number), "--config", fmt.Sprint(root, "/", number, "/plait.toml"),
			"--dir", fmt.Sprint(root, "/", number, "/node"), "--listen", fmt.Sprint(7410+number), "--http", fmt.Sprint(7499+number))...)
	}
	first, c := "127.0.0.1:7411", &cluster{root: root, config: root + "/1/plait.toml"}
	failed := node(1, "init", "--meta", first+",127.0.0.1:7412,127.0.0.1:7413", "--role", "meta,io")
	failed.refuses(t, "choose a free port")
	wantEqual(t, "the commands that it printed all the same", strings.Count(failed.stdout.String(), "plait join"), 3)
	must(t, taken.Close())
	c.run(t, "serve").background(t)
	awaitStatus(t, "http://127.0.0.1:7500/healthz", http.StatusOK)
	token := c.token(t, "meta") // with no leader
	node(2, "join", first, token).succeeds(t)
	node(3, "join", first, token).succeeds(t)
	node(3, "join", first, token, "--rack", "other").refuses(t, "--rack", "[node]")
	c.awaitHealth(t)

	taken, err = net.Listen("tcp", "127.0.0.1:7503")
	must(t, err)
	node(4, "join", first, token).refuses(t, "choose a free port")
	must(t, taken.Close())
	node(4, "join", first, token).succeeds(t)
	wantEqual(t, "that the fourth is a member", strings.Contains(c.run(t, "meta", "list").succeeds(t), "s4"), true)
}

func TestServersRenewAKeyBeforeItRunsOut(t *testing.T) {
	c := newCluster(t, "--io", "1")
	idle, busy := c.newClient(t, "idle", "--key-lifetime", "6s"), c.newClient(t, "busy", "--key-lifetime", "6s")
	ends := time.Now().Add(7 * time.Second)
	dir := busy.mount(t)
	time.Sleep(time.Until(ends)) // the keys' life is what is tested
	c.kill(t, "io1")
	c.kill(t, "meta1")
	c.up(t)
	writeNoise(t, dir+"/file", 1, mib)
	wantNoise(t, busy.mount(t)+"/file", 1, mib)
	idle.run(t, "status").refuses(t, "expired", "plait join")
}
