package test

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// fetch returns the status 0 if nobody answers.
func fetch(url string) (status int, body string) {
	reply, err := http.Get(url)
	if err != nil {
		return 0, err.Error()
	}
	defer reply.Body.Close()
	text, _ := io.ReadAll(reply.Body)
	return reply.StatusCode, string(text)
}

func awaitStatus(t *testing.T, url string, want int) (body string) {
	t.Helper()
	eventually(t, fmt.Sprint(url, " answers ", want), func() bool {
		status, text := fetch(url)
		body = text
		return status == want
	})
	return body
}

// metric adds up the series whose lines begin so.
func metric(t *testing.T, site, prefix string) (sum float64) {
	t.Helper()
	found := regexp.MustCompile(`(?m)^`+regexp.QuoteMeta(prefix)+`.* (\S+)$`).FindAllStringSubmatch(awaitStatus(t, site+"/metrics", http.StatusOK), -1)
	for _, groups := range found {
		value, err := strconv.ParseFloat(groups[1], 64)
		must(t, err)
		sum += value
	}
	if len(found) == 0 {
		t.Errorf("%s has no metric %s", site, prefix)
	}
	return sum
}

// background runs p until stop is called, or the test ends.
func (p *process) background(t *testing.T) (stop func()) {
	must(t, p.Start())
	stop = func() { _, _ = p.Process.Signal(syscall.SIGTERM), p.Wait() }
	t.Cleanup(stop)
	return stop
}

func TestServersAndDaemonsShowTheirMetricsHealthAndLogs(t *testing.T) {
	const node, mount = "http://127.0.0.1:7413", "http://127.0.0.1:7414"
	c := &cluster{root: workspace(t)}
	c.config = c.root + "/etc/plait.toml"
	plait(t, "init", c.root+"/etc", "--role", "meta,io", "--dir", c.root+"/node", "--no-start").succeeds(t)
	writeText(t, c.config, "log_format = 'json'\n"+readText(t, c.config))
	serve := c.run(t, "serve")
	stop := serve.background(t)
	awaitStatus(t, node+"/readyz", http.StatusOK)
	dir := c.mount(t, "-o", "http=7414,log="+c.root+"/mount.log")
	writeNoise(t, dir+"/file", 1, mib)
	wantNoise(t, c.mount(t)+"/file", 1, mib)
	for series, want := range map[string]float64{"plait_io_written_bytes_total": mib, "plait_io_read_bytes_total": mib, "plait_meta_leader": 1, "plait_meta_inodes": 2, "plait_meta_sessions": 2} {
		wantEqual(t, series, metric(t, node, series), want)
	}
	wantEqual(t, "attaches", metric(t, node, `plait_control_request_seconds_count{operation="attach"`), 2)
	wantEqual(t, "the mount's bytes", metric(t, mount, "plait_mount_written_bytes_total"), mib)
	awaitStatus(t, mount+"/readyz", http.StatusOK)

	rebound, err := http.NewRequest(http.MethodGet, node+"/metrics", nil)
	must(t, err)
	rebound.Host = "elsewhere.example"
	reply, err := http.DefaultClient.Do(rebound)
	must(t, errors.Join(err, reply.Body.Close()))
	wantEqual(t, "the answer to another host's name", reply.StatusCode, http.StatusMisdirectedRequest)

	var doctor struct {
		Findings []struct{ Check, State, Cure string }
	}
	c.run(t, "doctor", "--json").reports(t, &doctor)
	var checks []string
	for _, f := range doctor.Findings {
		checks = append(checks, f.Check)
		wantEqual(t, "that "+f.Check+" has a cure", f.Cure != "", f.State != "ok")
	}
	wantEqual(t, "the checks", strings.Join(checks, " "), "kernel module FUSE settings key ports clocks cluster disk")

	unmount(t, dir)
	stop()
	for line := range strings.Lines(serve.stderr.String()) {
		var record struct{ Msg string }
		if json.Unmarshal([]byte(line), &record) != nil || record.Msg == "" {
			t.Errorf("the log has a line that is no record: %s", line)
		}
	}
	memory := c.newDir(t)
	must(t, unix.Mount("tmpfs", memory, "tmpfs", 0, ""))
	sick := c.run(t, "doctor", memory)
	sick.refuses(t, "3 checks failed")
	for _, cure := range []string{"start that node", "cure: use a "} {
		wantEqual(t, "that it says "+cure, strings.Contains(sick.stdout.String(), cure), true)
	}
}

func TestServersShowTheirLoadAndThePageShowsNamesAsText(t *testing.T) {
	const name, site = `<script>document.title="run"</script>`, "http://127.0.0.1:7410"
	c := newCluster(t, "--copies", "2", "--fast-size", "64MiB")
	must(t, os.Mkdir(c.dir+"/<img src=x>", 0o755))
	c.run(t, "job", "add", name, "--dir", c.dir+"/<img src=x>").succeeds(t)
	c.snapshot(t, "<b>then"+strings.Repeat("-and-on", 9))
	stopPage := c.run(t, "page", "--every", "200ms").background(t)
	awaitStatus(t, site+"/readyz", http.StatusOK)

	type row struct {
		Name    string
		Written float64 `json:"written_bytes"`
	}
	var load struct{ Clients, Jobs, Servers []row }
	round := 0
	during(t, func(t *testing.T) {
		eventually(t, "top shows the writes", func() bool {
			c.run(t, "top", "--json", "--every", "1s").reports(t, &load)
			return load.Jobs[0].Written > 0
		})
	}, func(t *testing.T) {
		round++
		writeNoise(t, fmt.Sprint(c.dir, "/<img src=x>/", round%4), 1, 8*mib)
	})
	if !strings.Contains(load.Clients[0].Name, c.dir) || load.Clients[0].Written == 0 || load.Jobs[0].Name != name ||
		!slices.ContainsFunc(load.Servers, func(r row) bool { return r.Name == "io1" && r.Written > 0 }) {
		t.Errorf("plait top reports %+v", load)
	}

	b := newBrowser(t)
	b.call("Page.navigate", object{"url": site})
	shows := func(id, text string) {
		t.Helper()
		eventually(t, id+" shows "+text, func() bool { return strings.Contains(b.evaluate(`document.getElementById("`+id+`").innerText`), text) })
	}
	for id, text := range map[string]string{"verdict": "Data is safe", "capacity": "available", "nodes": "io3", "burst": name, "snapshots": "<b>then", "healing": "0 lost"} {
		shows(id, text)
	}
	wantEqual(t, "the title, and elements that names have made", b.evaluate(`[document.title, document.querySelectorAll("main script, main img, td b").length]`), "Plait: healthy,0")
	wantEqual(t, "that the charts of writes and of flash rise", b.evaluate(`["#throughput path.line1", "#burst path.line0"].map(line => document.querySelector(line).getBBox().height > 5)`), "true,true")
	b.fits("desk", 1200)
	c.kill(t, "io2")
	shows("verdict", "at risk")
	shows("verdict", "down: io2")
	b.fits("phone", 360)
	wantEqual(t, "why it is not ready", strings.HasPrefix(awaitStatus(t, site+"/readyz", http.StatusServiceUnavailable), "down: io2"), true)
	wantEqual(t, "servers that are up", metric(t, site, "plait_cluster_server_up"), 3)
	reply, err := http.Post(site, "text/plain", nil)
	must(t, errors.Join(err, reply.Body.Close()))
	wantEqual(t, "the answer to a POST", reply.StatusCode, http.StatusMethodNotAllowed)
	stopPage()
	eventually(t, "the page says that it is old", func() bool { return b.evaluate(`document.getElementById("stale").offsetHeight > 0`) == "true" })
	c.up(t)
}

// fits leaves a picture in $PLAIT_PICTURES, if that is set.
func (b *browser) fits(name string, width int) {
	b.call("Emulation.setDeviceMetricsOverride", object{"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 600})
	wantEqual(b.t, "the page's width on a "+name, b.evaluate(`Math.max(document.documentElement.scrollWidth, innerWidth)`), fmt.Sprint(width))
	if dir := os.Getenv("PLAIT_PICTURES"); dir != "" {
		picture, err := base64.StdEncoding.DecodeString(b.call("Page.captureScreenshot", object{"captureBeyondViewport": true})["data"].(string))
		must(b.t, errors.Join(err, os.WriteFile(dir+"/"+name+".png", picture, 0o644)))
	}
}

func TestServersShowProgressOnlyOnATerminal(t *testing.T) {
	needTool(t, "script")
	c := newCluster(t)
	c.fill(t, 4, mib)
	piped := c.run(t, "node", "drain", "io3")
	wantEqual(t, "the lines in a pipe", strings.Count(piped.succeeds(t)+piped.stderr.String(), "\n"), 1)
	shown := command(t, "script", "-qec", plaitBinary+" node drain io2 --config "+c.config, "/dev/null").succeeds(t)
	if !regexp.MustCompile("\r\x1b\\[K\\w[^\n]*\r\x1b\\[Kio2 holds nothing").MatchString(shown) {
		t.Errorf("a terminal was shown %q", shown)
	}
}
