package test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// blocks returns the text of a page's fenced blocks of one language.
func blocks(t *testing.T, page, language string) (text string) {
	for _, groups := range regexp.MustCompile("(?ms)^```"+language+"\n(.*?)^```").FindAllStringSubmatch(readText(t, filepath.Join(checkout, page)), -1) {
		text += groups[1]
	}
	return text
}

func TestTheManualsQuickStartWorks(t *testing.T) {
	root := workspace(t)
	script, found := strings.CutPrefix(regexp.MustCompile(`(?m)^make test.*\n`).ReplaceAllString(blocks(t, "README.md", "sh"), ""), "make up")
	wantEqual(t, "that it begins with make up", found, true)
	// The checkout's own cluster, if it has one, is covered.
	shell := command(t, "unshare", "--mount", "sh", "-ec", `for dir in .plait mnt; do mkdir -p $dir "$0/$dir"; mount --bind "$0/$dir" $dir; done; make up`+script, root)
	shell.Dir, shell.Env = checkout, append(shell.Env, "TMPDIR="+root, "MAKEFLAGS=")
	if out := shell.succeeds(t); !strings.Contains(out, "Data is safe") {
		t.Errorf("it printed:\n%s", out)
	}
}

// machine is a host with a network, a name and a root of its own, which shares /usr with this one.
type machine struct{ pid int }

const bootMachine = `
	hostname "$1"
	mkdir -p "$0/etc" "$0/bin" "$0/sbin"
	cp /etc/passwd /etc/group "$0/etc"
	cp "$2/hosts" "$0/etc"
	cp -s "$(readlink -f /sbin)"/* "$0/sbin" 2>/dev/null || true
	ln -sf "$3" "$0/sbin/mount.plait"
	ln -s "$3" "$0/bin/plait"
	mount --bind "$0/etc" /etc
	mount --bind "$0/sbin" /sbin
	for dir in /run /mnt /srv; do mkdir "$0$dir"; mount --bind "$0$dir" $dir; done
	ip link set lo up
	touch "$0/up"
	exec sleep infinity`

func newMachines(t *testing.T, root string, address func(number int) string, names ...string) map[string]machine {
	machines, hosts, bridge := map[string]machine{}, "127.0.0.1 localhost\n", "manual"
	for i, name := range names {
		hosts += strings.Split(address(i+1), "/")[0] + " " + name + "\n"
	}
	writeText(t, root+"/hosts", hosts)
	command(t, "ip", "link", "add", bridge, "up", "type", "bridge").succeeds(t)
	t.Cleanup(func() { command(t, "ip", "link", "delete", bridge).succeeds(t) })
	for i, name := range names {
		boot := command(t, "unshare", "--mount", "--uts", "--net", "sh", "-ec", bootMachine, root+"/"+name, name, root, plaitBinary)
		boot.background(t)
		eventually(t, name+" is up", func() bool { return failure(os.Stat(root+"/"+name+"/up")) == nil })
		machines[name] = machine{boot.Process.Pid}
		command(t, "ip", "link", "add", fmt.Sprint("to", boot.Process.Pid), "up", "master", bridge, "type", "veth", "peer", "eth0", "netns", fmt.Sprint(boot.Process.Pid)).succeeds(t)
		machines[name].run(t, root+"/"+name, "ip address add "+address(i+1)+" dev eth0 nodad 2>/dev/null; ip link set eth0 up").succeeds(t)
	}
	return machines
}

func (m machine) run(t *testing.T, home, line string) *process {
	p := command(t, "nsenter", "--target", fmt.Sprint(m.pid), "--mount", "--uts", "--net", "sh", "-ec", line)
	p.Env = append(p.Env, "PATH="+home+"/bin:/usr/bin:/bin:"+os.Getenv("PATH"))
	return p
}

func TestTheManualDeploysACluster(t *testing.T) {
	for family, prefix := range map[string]string{"IPv4": "192.0.2.%d/24", "IPv6": "2001:db8::%d/64"} {
		t.Run(family, func(t *testing.T) {
			root := workspace(t)
			machines := newMachines(t, root, func(number int) string { return fmt.Sprintf(prefix, number) }, "s1", "s2", "s3", "c1", "c2")
			on := func(name, line string) *process { return machines[name].run(t, root+"/"+name, line) }
			followDeployment(t, on)
			wantEqual(t, "the file on the confined client", on("c2", "ls /mnt/plait").succeeds(t), "hello\n")
			on("c1", "head -c 8M /dev/urandom >/srv/noise; cp /srv/noise /mnt/plait/vision/; sync /mnt/plait/vision/noise").succeeds(t)
			must(t, os.Link(root+"/c1/srv/noise", root+"/c2/srv/noise"))
			on("c2", "cmp /srv/noise /mnt/plait/noise").succeeds(t)
			var stats mountStats
			on("c1", "plait stats --json --over=0 /mnt/plait").reports(t, &stats)
			reached := map[string]bool{}
			for _, strand := range stats.Strands {
				if address := strand.Remote.String(); strings.HasPrefix(address, strings.Split(prefix, "%")[0]) {
					reached[address] = true
				}
			}
			wantEqual(t, "the servers that strands of this family reach", len(reached), 3)

			on("c1", "umount /mnt/plait").succeeds(t)
			for _, name := range []string{"s1", "s2", "s3"} {
				on(name, `pid=$(cat /srv/plait/pid); kill $pid; while kill -0 $pid 2>/dev/null; do sleep 0.1; done`).succeeds(t)
			}
			early, said := on("c1", "mount -a 2>/srv/said"), root+"/c1/srv/said"
			must(t, early.Start())
			eventually(t, "the mount waits", func() bool { return failure(os.Stat(said)) == nil && strings.Contains(readText(t, said), "Waiting") })
			for _, name := range []string{"s1", "s2", "s3"} {
				on(name, "exec plait serve").background(t)
			}
			must(t, early.Wait())
			on("c1", "cmp /srv/noise /mnt/plait/vision/noise; umount /mnt/plait").succeeds(t)
			on("c2", "umount /mnt/plait").succeeds(t)
		})
	}
}

// followDeployment runs each command of the page on the machine that its prompt names. The page shows a token as a
// word in capitals, and output of a command that has one must be as shown.
func followDeployment(t *testing.T, on func(name, line string) *process) {
	tokens, placeholder, token := map[string]string{}, regexp.MustCompile(`plait1-[A-Z]+`), regexp.MustCompile(`plait1-\w+`)
	steps := regexp.MustCompile(`(?m)^([sc]\d)# (.*)\n((?:(?:[^sc].*)?\n)*)`).FindAllStringSubmatch(blocks(t, "docs/deploying.md", "console"), -1)
	for _, step := range steps {
		out := on(step[1], placeholder.ReplaceAllStringFunc(step[2], func(word string) string { return tokens[word] })).succeeds(t)
		printed := token.FindAllString(out, -1)
		for line := range strings.Lines(step[3]) {
			if word := placeholder.FindString(line); word != "" && len(printed) > 0 {
				tokens[word], line, printed = printed[0], strings.ReplaceAll(line, word, printed[0]), printed[1:]
			}
			if line = strings.TrimSpace(line); line != "…" && !strings.Contains(out, line) {
				t.Fatalf("%s: the page shows %q, and it printed:\n%s", step[2], line, out)
			}
		}
	}
}
