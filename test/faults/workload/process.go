package workload

import (
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"syscall"
	"time"

	"github.com/plaitfs/plait/test/faults/history"
)

// ErrHung says that calls did not return.
var ErrHung = errors.New("calls still wait, though every fault has ended")

// Process is the harness's side of Run.
type Process struct {
	cmd     *exec.Cmd
	in      io.Closer
	results *gob.Decoder
}

// Start takes a command that calls Run, and returns once it is at work.
func Start(cmd *exec.Cmd, plan Plan) (*Process, error) {
	cmd.Stdout = nil
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr, cmd.Start()); err != nil {
		return nil, err
	}
	p := &Process{cmd: cmd, in: in, results: gob.NewDecoder(out)}
	if err := errors.Join(gob.NewEncoder(in).Encode(plan), p.results.Decode(new(bool))); err != nil {
		p.Kill()
		return nil, fmt.Errorf("start the workload: %w", err)
	}
	return p, nil
}

// Finish lets the calls under way return, and collects all.
func (p *Process) Finish(patience time.Duration) ([]*history.Call, error) {
	var calls []*history.Call
	finished := make(chan error, 1)
	go func() { finished <- errors.Join(p.in.Close(), p.results.Decode(&calls), p.cmd.Wait()) }()
	select {
	case err := <-finished:
		return calls, err
	case <-time.After(patience):
		return nil, errors.Join(ErrHung, p.cmd.Process.Signal(syscall.SIGQUIT)) // which logs them
	}
}

// Kill abandons the work.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // it may have ended
	go func() { _ = p.cmd.Wait() }()
}
