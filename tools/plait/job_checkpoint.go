package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const markInterval = 3 * time.Second

// exitStatus is that of a command which has spoken for itself.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprint("exit status ", int(s)) }

func checkpointCommand() *cobra.Command {
	return &cobra.Command{
		Use: "checkpoint NAME -- COMMAND...", Short: "Run a command, and take all that the job makes meanwhile for one version",
		Long: "The version is whole if the command succeeds. Its exit status is passed on.\n" +
			"The owner of the job's directory needs no key for this on a machine that has the file system mounted.",
		Args: func(cmd *cobra.Command, args []string) error {
			if cmd.ArgsLenAtDash() != 1 || len(args) < 2 {
				return fmt.Errorf("give the job's name, then --, then the command; usage: %s", cmd.UseLine())
			}
			return checkJobName(args[0])
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			command := exec.Command(args[1], args[2:]...)
			if command.Err != nil {
				return fmt.Errorf("cannot run the command: %w", command.Err)
			}
			command.Stdin, command.Stdout, command.Stderr = os.Stdin, os.Stdout, os.Stderr
			marker := rand.Uint64() | 1
			if mounted, found := keylessMount(cmd); found {
				return runMarked(command, func(step client.MarkStep) error {
					return mounted.Mark(client.Mark{Job: args[0], Marker: marker, Step: step})
				})
			}
			return withLeader(func(cmd *cobra.Command, leader *rpc.Link, _ []string) error {
				return runMarked(command, func(step client.MarkStep) error {
					_, err := askLeader(cmd.Context(), leader, wire.Mark, &pb.MarkRequest{Name: args[0], Marker: marker, Step: pb.MarkRequest_Step(step)})
					return err
				})
			})(cmd, nil)
		},
	}
}

// keylessMount returns the mount to go through, for a user who cannot read a key.
func keylessMount(cmd *cobra.Command) (daemon.Mounted, bool) {
	if _, _, err := loadMembers(configPath(cmd)); err == nil {
		return daemon.Mounted{}, false
	}
	if mounted, _, err := daemon.Find("."); err == nil {
		return mounted, true
	}
	return daemon.Sole()
}

// runMarked passes signals on, since a scheduler may use them to ask for the checkpoint.
func runMarked(command *exec.Cmd, mark func(client.MarkStep) error) error {
	if err := mark(client.MarkBegin); err != nil {
		return err
	}
	signals := make(chan os.Signal, 8)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGUSR1, syscall.SIGUSR2)
	if err := command.Start(); err != nil {
		return errors.Join(fmt.Errorf("cannot run the command: %w", err), mark(client.MarkFail))
	}
	go func() {
		for caught := range signals {
			_ = command.Process.Signal(caught)
		}
	}()
	ended := make(chan error, 1)
	go func() { ended <- command.Wait() }()
	for {
		select {
		case <-time.After(markInterval):
			_ = mark(client.MarkRenew) // the end says if the version was given up
		case err := <-ended:
			if signal.Stop(signals); err == nil {
				return mark(client.MarkSucceed)
			}
			_ = mark(client.MarkFail) // which its silence comes to
			if status := command.ProcessState.Sys().(syscall.WaitStatus); status.Signaled() {
				return exitStatus(128 + status.Signal())
			}
			return exitStatus(command.ProcessState.ExitCode())
		}
	}
}
