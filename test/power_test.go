package test

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

// scribeInGuest boots a guest on the disk in dir, to run the scribe.
func scribeInGuest(t *testing.T, dir, binary, boot string, confirmed map[string]int) *process {
	sizes, err := json.Marshal(confirmed)
	must(t, err)
	guest := command(t, filepath.Join(checkout, "vagrant/run"), binary)
	guest.Env = append(guest.Env, stageEnv+"=scribe", confirmedEnv+"="+string(sizes), bootEnv+"="+boot,
		"PLAIT_GUEST_DISK="+filepath.Join(dir, "disk"), "PLAIT_GUEST_PID_FILE="+filepath.Join(dir, "pid"))
	return guest
}

// cutPower kills QEMU a moment after the scribe has got going, and notes all that it had confirmed by then.
func cutPower(t *testing.T, dir string, guest *process, confirmed map[string]int) {
	guest.Stdout = nil
	out, err := guest.StdoutPipe()
	must(t, errors.Join(err, guest.Start()))
	var killed chan error
	for lines, count := bufio.NewReader(out), 0; ; count++ {
		line, err := lines.ReadString('\n')
		if err != nil { // the last line may be cut short
			break
		}
		var name string
		var size int
		_, err = fmt.Sscanf(line, confirmation, &name, &size)
		must(t, err)
		if confirmed[name] = size; count == 30 {
			qemu, err := strconv.Atoi(strings.TrimSpace(readText(t, filepath.Join(dir, "pid"))))
			must(t, err)
			killed = make(chan error, 1)
			time.AfterFunc(rand.N(8*time.Second), func() { killed <- syscall.Kill(qemu, syscall.SIGKILL) })
		}
	}
	err = guest.Wait()
	if killed == nil || <-killed != nil || !strings.Contains(guest.stderr.String(), "stopped without the command's exit status") {
		t.Fatalf("the guest did not run until its power was cut: %v\n%s", err, &guest.stderr)
	}
}

// Killing QEMU loses the guest's page cache, and with it all that the servers and the module had not synced.
func TestServersSoakWhatWasSyncedSurvivesTheGuestsPower(t *testing.T) {
	needTool(t, "qemu-system-x86_64")
	dir := workspace(t)
	// The guest has a /tmp of its own, and that is where go test leaves its binary.
	binary := filepath.Join(checkout, "build", "scribe")
	command(t, "install", "-D", fmt.Sprintf("/proc/%d/exe", os.Getpid()), binary).succeeds(t)
	confirmed := map[string]int{}
	for boot := range number("PLAIT_POWER_CUTS", sizes{host: 1, hostSoak: 4}.pick()) {
		rewindWatchdog()
		cutPower(t, dir, scribeInGuest(t, dir, binary, fmt.Sprint(boot, "-"), confirmed), confirmed)
		total := 0
		for _, size := range confirmed {
			total += size
		}
		t.Logf("cut %d: %d bytes in %d files have been confirmed", boot+1, total, len(confirmed))
	}
	rewindWatchdog()
	scribeInGuest(t, dir, binary, "", confirmed).succeeds(t)
}
