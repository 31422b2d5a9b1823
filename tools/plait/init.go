package main

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire/pb"
)

func initCommand() *cobra.Command {
	var file settings.File
	var here setup
	cmd := &cobra.Command{
		Use:   "init [--meta HOST,..] [--role meta,io] [DIR]",
		Short: "Make a cluster, and print the commands that join further machines",
		Long: "Make a cluster's keys and settings in DIR, which defaults to " + filepath.Dir(settings.DefaultPath) + ". With --role, this machine " +
			"also becomes its first node, and the commands that join the others are printed.",
		Example: "  plait init --meta s1,s2,s3 --role meta,io --dir /srv/plait",
		Args:    arguments(0, 1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if file.Meta, err = settings.Addresses(file.Meta); err != nil {
				return err
			}
			if err := checkMembers(len(file.Meta)); err != nil {
				return err
			}
			if file.Copies < 0 || file.Copies > settings.MaxCopies || (file.Copies == 0 && cmd.Flag("copies").Changed) {
				return fmt.Errorf("--copies is %d: use 1 to %d", file.Copies, settings.MaxCopies)
			}
			dir, name := filepath.Split(settings.Path(cmd.Flag("config").Value.String()))
			if len(args) > 0 {
				dir = args[0]
			} else if name != settings.FileName {
				return fmt.Errorf("a new cluster's settings are called %s, not %s: name their directory instead", settings.FileName, name)
			}
			return found(cmd, filepath.Clean(dir), file, &here)
		},
	}
	cmd.Flags().StringSliceVar(&file.Meta, "meta", []string{fmt.Sprintf("%s:%d", loopback, settings.DefaultPort)},
		"where the 1, 3 or 5 metadata servers will be reached")
	cmd.Flags().IntVar(&file.Copies, "copies", 0, "copies of each file, 1 to 5 (default 2, where there are servers for it)")
	here.addFlags(cmd, "what this machine serves: meta or meta,io (default nothing)")
	return cmd
}

func found(cmd *cobra.Command, dir string, file settings.File, here *setup) error {
	if err := cmp.Or(here.check(), here.checkUnused(cmd), here.place(cmd.Context(), file.Meta)); err != nil {
		return err
	}
	if here.node.Role != "" && (!here.isMeta || here.node.Join) {
		return fmt.Errorf("the first node must be one of the metadata servers (%s): use --role meta or meta,io, and name this machine in --meta or --advertise", commas(file.Meta))
	}
	file.Node = here.node
	path, err := settings.Create(dir, file)
	if err != nil {
		return needsRoot(err)
	}
	if here.node.Role == "" {
		say(cmd, "Wrote %s and its keys. Next:", path)
		for _, address := range file.Meta {
			say(cmd, "  plait serve --config %s --role meta --dir DIR --listen %s", path, address)
		}
		say(cmd, "  plait serve --config %s --role io --dir DIR --listen HOST:PORT", path)
		say(cmd, "  plait mount --config %s DIR", path)
		return nil
	}
	say(cmd, "Wrote %s and its keys.", path)
	return cmp.Or(here.start(cmd, path), invite(cmd, path, here.node.Advertise, len(file.Meta)))
}

// signHere is for a cluster that has no leader until its other metadata servers have used their tokens.
func signHere(settingsPath string, terms *pb.Token) (string, error) {
	_, key, err := loadMembers(settingsPath)
	if err != nil {
		return "", err
	}
	authority, err := key.LoadAuthority()
	if err != nil {
		return "", err
	}
	terms.Made = time.Now().UnixNano()
	return authority.Token(terms)
}

func invite(cmd *cobra.Command, settingsPath, address string, members int) error {
	where := map[pb.Token_Role]string{pb.Token_META: "other metadata server", pb.Token_IO: "further I/O server", pb.Token_CLIENT: "client"}
	for _, role := range []pb.Token_Role{pb.Token_META, pb.Token_IO, pb.Token_CLIENT} {
		token, err := signHere(settingsPath, &pb.Token{Role: role, ValidFor: uint32(defaultValidity.Seconds())})
		if err != nil {
			return err
		}
		if role != pb.Token_META || members > 1 {
			say(cmd, "On each %s:", where[role])
			say(cmd, "  %s", joinLine([]string{address}, token))
		}
	}
	say(cmd, "These work for %s, so keep them private. `plait token` makes more.", settings.FormatDuration(defaultValidity))
	host, _, _ := net.SplitHostPort(address)
	if ip, _ := netip.ParseAddr(host); ip.IsLoopback() {
		say(cmd, "No other machine can reach %s: a real cluster needs --meta with this machine's name.", address)
	}
	return nil
}
