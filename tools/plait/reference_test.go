package main

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

var updating = os.Getenv("PLAIT_UPDATE") != ""

func eachCommand(cmd *cobra.Command, visit func(*cobra.Command)) {
	visit(cmd)
	for _, below := range cmd.Commands() {
		eachCommand(below, visit)
	}
}

func TestTheReferenceOfCommandsIsCurrent(t *testing.T) {
	const path = "../../docs/reference.md"
	var text strings.Builder
	text.WriteString("# Commands\n\n`make generate` writes this page from the commands' own help. A failure is one line on stderr and exit status 1.\n" +
		"Long commands show their progress on stderr, if that is a terminal.\n")
	eachCommand(newRoot(&parent{}), func(cmd *cobra.Command) {
		fmt.Fprintf(&text, "\n## %s\n\n%s.\n\n```\n%s\n```\n", cmd.CommandPath(), cmd.Short, strings.TrimSpace(cmd.UseLine()+"\n"+strings.ReplaceAll(cmd.Example, "  plait", "plait")))
		if more := strings.TrimSpace(strings.TrimPrefix(cmd.Long, cmd.Short+".")); more != "" {
			fmt.Fprintf(&text, "\n%s\n", more)
		}
		heading := "\n| flag | |\n|---|---|\n"
		cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
			usage := flag.Usage
			if !slices.Contains([]string{"", "false", "0", "[]"}, flag.DefValue) {
				usage += " (default " + strings.Trim(flag.DefValue, "[]") + ")"
			}
			if !flag.Hidden {
				fmt.Fprintf(&text, "%s| `%s--%s` | %s |\n", heading, strings.TrimPrefix("-"+flag.Shorthand+", ", "-, "), flag.Name, strings.ReplaceAll(usage, "|", `\|`))
				heading = ""
			}
		})
	})
	if updating {
		if err := os.WriteFile(path, []byte(text.String()), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if stored, err := os.ReadFile(path); err != nil || string(stored) != text.String() {
		t.Errorf("docs/reference.md is stale (%v): run make generate", err)
	}
}
