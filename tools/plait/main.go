// Command plait runs, mounts and inspects a Plait file system. Called mount.plait, it is mount(8)'s helper.
package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/release"
	"github.com/plaitfs/plait/internal/settings"
)

const defaultState = ".plait"

// buildCommands are those that only the build of the packages has.
var buildCommands []*cobra.Command

func main() {
	args := os.Args[1:]
	if filepath.Base(os.Args[0]) == "mount.plait" {
		args = append([]string{"mount"}, args...)
	}
	parent := findParent()
	root := newRoot(parent)
	root.SetArgs(respell(args))
	if err := root.ExecuteContext(context.Background()); err != nil {
		parent.fail(err)
		if status, passedOn := errors.AsType[exitStatus](err); passedOn {
			os.Exit(int(status))
		}
		fmt.Fprintln(os.Stderr, "plait:", printable(err.Error()))
		os.Exit(1)
	}
}

func newRoot(parent *parent) *cobra.Command {
	root := &cobra.Command{
		Use:           "plait",
		Short:         "Plait is a parallel file system for Linux clusters",
		Version:       release.Version(),
		SilenceErrors: true, SilenceUsage: true,
		Args: cobra.ArbitraryArgs,
		RunE: unknownCommand,
	}
	root.PersistentFlags().String("config", "", "the cluster's plait.toml (default $"+settings.PathEnv+", "+
		settings.DefaultPath+", then "+filepath.Join(defaultState, settings.FileName)+")")
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath())
	})
	root.AddCommand(upCommand(), downCommand(), initCommand(), serveCommand(parent), mountCommand(parent),
		statusCommand(), layoutCommand(), statsCommand(), metaCommand(), nodeCommand(), shardCommand(), scrubCommand(), fsckCommand(),
		snapshotCommand(), jobCommand(), settingsCommand(), traceCommand(), journalCommand(), benchCommand(),
		joinCommand(), tokenCommand(), hostCommand(), topCommand(), pageCommand(), doctorCommand())
	root.AddCommand(buildCommands...)
	return root
}

func unknownCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return cmd.Help()
	}
	cmd.SuggestionsMinimumDistance = 2
	if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
		return fmt.Errorf("unknown command %q; did you mean `%s %s`?", args[0], cmd.CommandPath(), near[0])
	}
	return fmt.Errorf("unknown command %q; see `%s --help`", args[0], cmd.CommandPath())
}

// arguments demands from least to most arguments, and shows the usage otherwise.
func arguments(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return fmt.Errorf("wrong number of arguments; usage: %s", cmd.UseLine())
		}
		return nil
	}
}

// respell gives -mc and -md the second dash that the flag parser wants.
func respell(args []string) []string {
	respelt := make([]string, 0, len(args))
	for i, arg := range args {
		if arg == "--" {
			return append(respelt, args[i:]...)
		}
		if strings.HasPrefix(arg, "-mc") || strings.HasPrefix(arg, "-md") {
			value := arg[len("-mc"):]
			if arg = "-" + arg[:len("-mc")]; value != "" {
				arg += "=" + strings.TrimPrefix(value, "=")
			}
		}
		respelt = append(respelt, arg)
	}
	return respelt
}

// configPath returns the settings to use. Those of `plait up` serve where a machine has no others.
func configPath(cmd *cobra.Command) string {
	path := settings.Path(cmd.Flag("config").Value.String())
	if _, err := os.Stat(path); path == settings.DefaultPath && errors.Is(err, fs.ErrNotExist) && !cmd.Flag("config").Changed {
		local := filepath.Join(defaultState, settings.FileName)
		if _, err := os.Stat(local); err == nil {
			return local
		}
	}
	return path
}

// configNamed reports whether the user has said which cluster is meant.
func configNamed(cmd *cobra.Command) bool {
	return cmd.Flag("config").Changed || os.Getenv(settings.PathEnv) != ""
}

// newLog writes to stderr in the format that the settings name, if they can be read.
func newLog(settingsPath string) *slog.Logger {
	if file, err := settings.Load(settingsPath); err == nil && file.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(os.Stderr, nil))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, nil))
}
