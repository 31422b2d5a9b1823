package main

import (
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
)

func TestTheLastWordOfAnOptionCounts(t *testing.T) {
	o, err := parseOptions([]string{"rw,mc=2,_netdev,x-systemd.automount", "ro,suid, policy=TtoM,mc=64,client=fuse,config=a b"})
	if err != nil || o.flags != unix.MS_RDONLY|unix.MS_NODEV || o.frontEnd != fuseFrontEnd ||
		o.client.Strands != 64 || o.client.Policy != client.TtoM || o.client.File != "a b" {
		t.Errorf("got %+v, %v", o, err)
	}
}

func TestABadOptionIsNamed(t *testing.T) {
	for option, want := range map[string]string{
		"mc=0": "1 to 64", "mc=65": "1 to 64", "mc": "1 to 64", "polcy=ttos": `"polcy=ttos"`,
		"policy=x": "auto, ttos or ttom", "client=nfs": "auto, kernel or fuse", "config=": "config=FILE", "ro=0": `"ro=0"`,
		"timeout=0": "1s to 24h", "timeout=soon": "1s to 24h", "timeout=25h": "1s to 24h", "timeout=nan": "1s to 24h", "timeout": "1s to 24h",
	} {
		if _, err := parseOptions([]string{option}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", option, err)
		}
	}
}

func TestATimeoutIsSpeltInTheUsualWays(t *testing.T) {
	for _, text := range []string{"90", "90s", "90 S", "1.5m", "1m30s"} {
		if o, err := parseOptions([]string{"timeout=" + text}); err != nil || o.timeout != 90*time.Second {
			t.Errorf("%s: %v, %v", text, o.timeout, err)
		}
	}
}

func TestSourcesTakeNamesAndBothKindsOfAddress(t *testing.T) {
	for source, want := range map[string]string{
		"a:/": "a:7411:/", "a:1,192.0.2.1:/x:/y": "a:1,192.0.2.1:7411:/x:/y",
		"[::1]:9:/d": "[::1]:9:/d", "[::1]:/": "[::1]:7411:/", ":/d": ":/d", "a": "", "a b:/": "", "a,:/": "",
	} {
		hosts, root, err := parseSource(source)
		if got := formatSource(hosts, root); (err != nil) != (want == "") || (err == nil && got != want) {
			t.Errorf("%s: %s, %v", source, got, err)
		}
	}
}

func TestMcTakesOneDash(t *testing.T) {
	got := respell(strings.Fields("mount -mc 4 -mc=5 -mc6 --mc 7 -- -mc"))
	if want := strings.Fields("mount --mc 4 --mc=5 --mc=6 --mc 7 -- -mc"); !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}

func FuzzParseOptions(f *testing.F) {
	f.Add("ro,mc=4,policy=ttos,client=kernel,log=x,timeout=5m")
	f.Fuzz(func(t *testing.T, list string) {
		o, err := parseOptions([]string{list})
		if err == nil && (o.client.Strands < 0 || o.client.Strands > client.MaxStrands || checkFrontEnd(o.frontEnd) != nil) {
			t.Errorf("accepted as %+v", o)
		}
	})
}

func FuzzASourceReadsBackAsItIsShown(f *testing.F) {
	f.Add("a,[::1]:2:/b/c")
	f.Fuzz(func(t *testing.T, source string) {
		hosts, root, err := parseSource(source)
		if err != nil {
			return
		}
		shown := formatSource(hosts, root)
		if again, _, err := parseSource(shown); err != nil || !slices.Equal(again, hosts) {
			t.Errorf("%q reads back as %v, %v", shown, again, err)
		}
	})
}

func FuzzUsersTextStaysOnOneLine(f *testing.F) {
	f.Add("a\nb\t\x1b[2J\xff\u202e")
	f.Fuzz(func(t *testing.T, text string) {
		if got := printable(text); strings.ContainsFunc(got, func(r rune) bool { return !unicode.IsPrint(r) }) {
			t.Errorf("printed %q", got)
		}
	})
}
