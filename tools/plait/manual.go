//go:build manual

package main

import (
	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"

	"github.com/plaitfs/plait/internal/release"
)

func init() {
	buildCommands = append(buildCommands, &cobra.Command{
		Use: "manual DIR", Hidden: true, Args: arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			cmd.Root().DisableAutoGenTag = true
			return doc.GenManTree(cmd.Root(), &doc.GenManHeader{Section: "8", Source: "Plait " + release.Number, Manual: "Plait"}, args[0])
		},
	})
}
