package test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

// metaMember is a line of plait meta list.
type metaMember struct {
	ID, Name, Address, Role string
	Up, Full                bool
	Behind                  uint64
}

func (c *cluster) metaMembers(t *testing.T) []metaMember {
	t.Helper()
	var list struct{ Members []metaMember }
	plait(t, "meta", "list", "--json", "--config", c.config).reports(t, &list)
	return list.Members
}

func (c *cluster) memberAs(t *testing.T, role string) metaMember {
	t.Helper()
	members := c.metaMembers(t)
	return members[slices.IndexFunc(members, func(m metaMember) bool { return m.Role == role })]
}

func (c *cluster) awaitMembers(t *testing.T, count int) {
	t.Helper()
	eventually(t, "all members are up and have caught up", func() bool {
		members := c.metaMembers(t)
		return len(members) == count && !slices.ContainsFunc(members, func(m metaMember) bool { return !m.Up || m.Behind > 0 || m.Role == "learner" })
	})
}

// failOver has a program hold descriptors and locks while the leader is taken away.
func failOver(t *testing.T, c *cluster, other, name string, takeAway func(node string)) {
	t.Helper()
	dir := subdirectory(t, other, name)
	p := settle(t, c.dir+dir, other+dir)
	leader := c.memberAs(t, "leader").Name
	takeAway(leader)
	start := time.Now()
	must(t, os.Mkdir(c.dir+dir+"after", 0o755))
	t.Logf("the pause with %s %s was %v", leader, name, time.Since(start))
	p.carriesOn(t, other+dir)
}

func TestDescriptorsAndLocksOutlastTheLeader(t *testing.T) {
	c := newCluster(t, "--meta", "3", "--io", "1")
	failOver(t, c, c.mount(t), "killed", func(node string) { c.kill(t, node) })
}

func TestServersReplaceALeaderThatStandsStill(t *testing.T) {
	c := newCluster(t, "--meta", "5", "--io", "1")
	other := c.mount(t)
	var resumes []func()
	for _, name := range []string{"stopped", "stopped too"} {
		failOver(t, c, other, name, func(node string) { resumes = append(resumes, suspend(t, c.pid(t, node))) })
	}
	writeText(t, c.dir+"/news", "since")
	for _, resume := range resumes {
		resume()
	}
	wantEqual(t, "a file that the old leaders missed", readText(t, c.mount(t)+"/news"), "since")
	c.awaitMembers(t, 5)
}

func TestServersCatchUpFromFarBehind(t *testing.T) {
	c := newCluster(t, "--meta", "3", "--io", "1")
	away := c.memberAs(t, "follower").Name
	c.kill(t, away)
	// Large attributes outgrow the log, and a frame, in few changes.
	const files, rounds = 100, 7
	value := func(round int) []byte { return someNoise(uint64(round), 60*kib) }
	for i := range files * rounds {
		path := fmt.Sprint(c.dir, "/", i%files)
		if i < files {
			writeText(t, path, "")
		}
		must(t, syscall.Setxattr(path, "user.noise", value(i/files), 0))
	}
	c.up(t)
	c.awaitMembers(t, 3)
	if !strings.Contains(strings.SplitN(readText(t, filepath.Join(c.state, away, "log")), "serving", 2)[1], "from a snapshot") {
		t.Errorf("%s needed no snapshot", away)
	}
	for _, member := range c.metaMembers(t) { // until only its own copy is left
		if member.Name != away {
			plait(t, "meta", "remove", member.Name, "--config", c.config).succeeds(t)
		}
	}
	fresh, got := c.mount(t), make([]byte, 60*kib)
	for i := range files {
		_, err := syscall.Getxattr(fmt.Sprint(fresh, "/", i), "user.noise", got)
		must(t, err)
		wantBytes(t, "an attribute", got, value(rounds-1))
	}
}

func TestServersRefuseALostOrSwappedDirectoryUntilItIsReplaced(t *testing.T) {
	c := newCluster(t, "--meta", "3", "--io", "1")
	writeText(t, c.dir+"/file", "text")
	up := func() *process { return plait(t, "up", c.dir, "--state", c.state) }
	members := c.metaMembers(t)
	lost, dir := members[1], filepath.Join(c.state, members[1].Name)
	serve := func(config, dir string) *process {
		return plait(t, "serve", "--config", config, "--dir", dir, "--role", "meta", "--listen", lost.Address)
	}
	c.kill(t, lost.Name)
	serve(initCluster(t, filepath.Join(c.root, "foreign"), lost.Address), dir).refuses(t, "another cluster")
	must(t, os.RemoveAll(dir))
	serve(c.config, dir).refuses(t, "holds no metadata", "--join")
	up().refuses(t, "missing or empty", "plait meta remove "+lost.Name)
	plait(t, "meta", "remove", members[0].Name, "--config", c.config).refuses(t, "no majority")
	plait(t, "meta", "remove", "nobody", "--config", c.config).refuses(t, "nobody")
	plait(t, "meta", "remove", lost.Name, "--config", c.config).succeeds(t)
	c.up(t)
	c.awaitMembers(t, 3)

	c.down(t)
	swap := func() {
		a, b := filepath.Join(c.state, "meta1"), filepath.Join(c.state, "meta3")
		must(t, os.Rename(a, a+".aside"))
		must(t, os.Rename(b, a))
		must(t, os.Rename(a+".aside", b))
	}
	swap()
	up().refuses(t, "back in its place")
	swap()
	c.up(t)
	wantEqual(t, "a file", readText(t, c.dir+"/file"), "text")
}

func TestServersKeepTheirClientsWhenEveryMemberIsReplaced(t *testing.T) {
	c := newCluster(t, "--io", "1")
	other := c.mount(t)
	dir := subdirectory(t, other, "dir")
	p := settle(t, c.dir+dir, other+dir)
	address := freeAddress(t, "127.0.0.1")
	successor := plait(t, "serve", "--config", c.config, "--dir", c.newDir(t), "--role", "meta", "--listen", address, "--join")
	must(t, successor.Start())
	go func() { _ = successor.Wait() }() // the workspace ends it
	eventually(t, "it is added", func() bool { return plait(t, "meta", "add", address, "--config", c.config).Run() == nil })
	first := c.pid(t, "meta1")
	plait(t, "meta", "remove", "meta1", "--config", c.config).succeeds(t)
	awaitEnd(t, first)
	p.carriesOn(t, other+dir)
	p.kill(t)
}

func TestServersLeaveOutAMemberThatHasYetToHearOfItsRemoval(t *testing.T) {
	c := newCluster(t, "--meta", "3", "--io", "1")
	name := c.memberAs(t, "follower").Name
	suspend(t, c.pid(t, name))
	c.run(t, "meta", "remove", name).succeeds(t)
	said := plait(t, "up", c.dir, "--state", c.state).succeeds(t)
	wantEqual(t, "that it is left out", strings.Contains(said, "Left out "+name), true)
	wantEqual(t, "the members", len(c.metaMembers(t)), 2)
}

// A session that a report left behind would hold up the next leader for an hour.
func TestServersDoNotWaitForReportsThatAFailoverCaught(t *testing.T) {
	c := newCluster(t, "--meta", "3", "--io", "1", "--client-timeout", "1h")
	report := func(t *testing.T) { _ = plait(t, "status", "--config", c.config).Run() } // it fails while a member is down
	during(t, func(t *testing.T) {
		for i := range 3 {
			c.kill(t, c.memberAs(t, "leader").Name)
			must(t, os.Mkdir(fmt.Sprint(c.dir, "/", i), 0o755))
			c.up(t)
		}
	}, report, report)
}
