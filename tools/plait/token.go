package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const defaultValidity = time.Hour

type tokenReport struct {
	Token   string    `json:"token"`
	Command string    `json:"command"`
	Expires time.Time `json:"expires"`
}

func tokenCommand() *cobra.Command {
	var limits pb.Limits
	var valid, lifetime, root string
	cmd := reporting(&cobra.Command{
		Use: "token client|io|meta", Short: "Print the command that joins further machines", Args: arguments(1, 1), ValidArgs: []string{"client", "io", "meta"},
		Long:    "Print the command that joins further machines. Any number can use it until it expires, or until a host is revoked.",
		Example: "  plait token client --root /projects/vision --squash-root",
		RunE: func(cmd *cobra.Command, args []string) error {
			role, known := pb.Token_Role_value[strings.ToUpper(args[0])]
			if !known {
				return fmt.Errorf("no token is for %q; %s", args[0], settings.Suggest(args[0], cmd.ValidArgs))
			}
			validFor, badValid := settings.ParseDuration("--valid", valid, time.Second, 30*day)
			lasts, badLifetime := settings.ParseDuration("--key-lifetime", lifetime, keys.MinLifetime, keys.MaxLifetime)
			if err := cmp.Or(badValid, badLifetime, confine(cmd, &limits, root)); err != nil {
				return err
			}
			terms := &pb.Token{Role: pb.Token_Role(role), ValidFor: uint32(validFor.Seconds()), KeyLifetime: uint32(lasts.Seconds())}
			if limits.ReadOnly || limits.SquashRoot || limits.Root != 0 {
				terms.Limits = &limits
			}
			file, err := settings.Load(configPath(cmd))
			if err != nil {
				return err
			}
			token, err := makeToken(cmd, file, terms)
			if err != nil {
				return err
			}
			made := tokenReport{token, joinLine(file.Meta, token), time.Now().Add(validFor).Truncate(time.Second)}
			return report(cmd, made, func(p *page) { p.line("%s", made.Command) })
		},
	})
	flags := cmd.Flags()
	flags.StringVar(&valid, "valid", settings.FormatDuration(defaultValidity), "how long the token works, up to 30d")
	flags.StringVar(&lifetime, "key-lifetime", settings.FormatDuration(keys.DefaultLifetime), "how long a key lasts if its host is off and cannot renew it")
	flags.BoolVar(&limits.ReadOnly, "read-only", false, "the clients can change nothing")
	flags.BoolVar(&limits.SquashRoot, "squash-root", false, "the clients cannot act as root")
	flags.StringVar(&root, "root", "", "a directory of the file system: the clients see only what is below it")
	return cmd
}

func makeToken(cmd *cobra.Command, file *settings.File, terms *pb.Token) (token string, err error) {
	if _, unborn := os.Stat(file.Mark()); unborn != nil && terms.Limits == nil {
		if token, err := signHere(configPath(cmd), terms); err == nil {
			return token, nil
		}
	}
	err = withLeader(func(cmd *cobra.Command, leader *rpc.Link, _ []string) error {
		reply, err := askLeader(cmd.Context(), leader, wire.Token, terms)
		token = reply.GetToken()
		return err
	})(cmd, nil)
	return token, err
}

func confine(cmd *cobra.Command, limits *pb.Limits, root string) error {
	if !cmd.Flag("root").Changed {
		return nil
	}
	c, err := client.Connect(cmd.Context(), client.Config{File: configPath(cmd), Root: root})
	if err != nil {
		return err
	}
	limits.Root, limits.RootPath = c.Inodes().Root(), []byte("/"+strings.Trim(root, "/"))
	if c.Credential().Confined {
		err = errors.New("this machine's client key is confined, so the path would mean another directory: run this on another server")
	} else if limits.Root == wire.RootInode || wire.Slot(limits.Root) != 0 {
		err = errors.New("--root must be below the file system's root, and in no snapshot: name another directory, or leave it out")
	}
	return errors.Join(err, c.Close(cmd.Context()))
}
