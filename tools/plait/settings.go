package main

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// clusterSetting is one of those that the metadata servers keep.
type clusterSetting struct {
	name, meaning string
	set           func(s *pb.Settings, text string) error
	get           func(s *pb.Settings) (forPeople string, forJSON any)
}

func timeSetting(name, meaning string, least, most time.Duration, field func(*pb.Settings) *int64) clusterSetting {
	return clusterSetting{name, meaning, func(s *pb.Settings, text string) error {
		value, err := settings.ParseDuration(name, text, least, most)
		*field(s) = int64(value)
		return err
	}, func(s *pb.Settings) (string, any) {
		value := time.Duration(*field(s))
		return settings.FormatDuration(value), value.Seconds()
	}}
}

const (
	day         = 24 * time.Hour
	year        = 365 * day
	minCopyRate = 1 << 20
)

var clusterSettings = []clusterSetting{
	{"copies", "of each new file, unless its directory says otherwise", func(s *pb.Settings, text string) error {
		copies, err := strconv.Atoi(text)
		if s.Copies = uint32(copies); err != nil || copies < 1 || copies > layout.MaxCopies {
			return fmt.Errorf("copies is %q: use 1 to %d", text, layout.MaxCopies)
		}
		return nil
	}, func(s *pb.Settings) (string, any) { return fmt.Sprint(s.Copies), s.Copies }},
	{"mode", "sync or lazy, likewise", func(s *pb.Settings, text string) error {
		if s.Mode = pb.Striping_Mode(pb.Striping_Mode_value[strings.ToUpper(text)]); s.Mode == pb.Striping_DEFAULT {
			return fmt.Errorf("mode is %q: use sync or lazy", text)
		}
		return nil
	}, func(s *pb.Settings) (string, any) {
		return strings.ToLower(s.Mode.String()), strings.ToLower(s.Mode.String())
	}},
	timeSetting("down_after", "an I/O server that is silent for this long is passed by", time.Second, time.Hour,
		func(s *pb.Settings) *int64 { return &s.DownAfter }),
	timeSetting("replace_after", "the copies of one that is down for this long are made elsewhere", time.Second, year,
		func(s *pb.Settings) *int64 { return &s.ReplaceAfter }),
	timeSetting("lazy_limit", "lazy copying gives way to clients for half of this, and then runs at full speed", time.Second, year,
		func(s *pb.Settings) *int64 { return &s.LazyLimit }),
	{"copy_rate", "the bytes a second that each server fetches to heal, drain or rebalance", func(s *pb.Settings, text string) (err error) {
		if s.CopyRate, err = settings.ParseRate(text); err == nil && s.CopyRate < minCopyRate {
			err = fmt.Errorf("copy_rate is %q: use 1MiB or more", text)
		}
		return err
	}, func(s *pb.Settings) (string, any) { return settings.FormatSize(uint64(s.CopyRate)) + "/s", s.CopyRate }},
	timeSetting("scrub_interval", "each server reads all its data this often", time.Second, year,
		func(s *pb.Settings) *int64 { return &s.ScrubInterval }),
	{"small_limit", "a new file keeps up to this many bytes with its inode, on the metadata servers", func(s *pb.Settings, text string) error {
		limit, err := settings.ParseSize(text)
		if s.SmallLimit = &limit; err == nil && limit > wire.MaxSmall {
			err = fmt.Errorf("small_limit is %q: use 0 to %s", text, settings.FormatSize(wire.MaxSmall))
		}
		return err
	}, func(s *pb.Settings) (string, any) {
		return settings.FormatSize(uint64(s.GetSmallLimit())), s.GetSmallLimit()
	}},
}

// parseSettings reads words of the form NAME=VALUE.
func parseSettings(words []string) (*pb.Settings, error) {
	parsed := &pb.Settings{}
	for _, word := range words {
		name, value, found := strings.Cut(word, "=")
		name = strings.ReplaceAll(strings.ToLower(strings.TrimSpace(name)), "-", "_")
		index := slices.IndexFunc(clusterSettings, func(s clusterSetting) bool { return s.name == name })
		if index < 0 && found {
			var names []string
			for _, s := range clusterSettings {
				names = append(names, s.name)
			}
			return nil, fmt.Errorf("%q sets nothing; %s", word, settings.Suggest(name, names))
		} else if !found {
			return nil, fmt.Errorf("%q sets nothing: write NAME=VALUE, with a name that `plait settings` lists", word)
		}
		if err := clusterSettings[index].set(parsed, strings.TrimSpace(value)); err != nil {
			return nil, err
		}
	}
	return parsed, nil
}

func settingsCommand() *cobra.Command {
	return reporting(&cobra.Command{
		Use: "settings [NAME=VALUE...]", Short: "Show or change what holds for the whole cluster: copies, and the pace of healing", Args: cobra.ArbitraryArgs,
		RunE: withLeader(func(cmd *cobra.Command, leader *rpc.Link, args []string) error {
			wanted, err := parseSettings(args)
			if err != nil {
				return err
			}
			var cluster *pb.ClusterReply
			if len(args) == 0 {
				cluster, err = describeCluster(cmd.Context(), leader)
			} else {
				cluster, err = administer(cmd.Context(), leader, &pb.AdminRequest{Settings: wanted})
			}
			if err != nil {
				return err
			}
			values := map[string]any{}
			for _, s := range clusterSettings {
				_, values[s.name] = s.get(cluster.Settings)
			}
			return report(cmd, values, func(p *page) {
				for _, s := range clusterSettings {
					value, _ := s.get(cluster.Settings)
					p.row(s.name, value, s.meaning)
				}
			})
		}),
	})
}
