package settings_test

import (
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/settings"
)

func TestInitMakesSettingsThatLoadAndNeverReplacesThem(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "cluster")
	path, err := settings.Create(dir, settings.File{Meta: []string{"::1"}})
	if err != nil {
		t.Fatal(err)
	}
	t.Setenv(settings.PathEnv, path)
	file, err := settings.Load("")
	if err != nil || !slices.Equal(file.Meta, []string{"[::1]:7411"}) {
		t.Fatalf("loaded %+v, %v", file, err)
	}
	for _, key := range []string{file.ClientKey, file.ServerKey} {
		if _, err := keys.Load(key); err != nil {
			t.Error(err)
		}
	}
	if _, err := settings.Create(dir, settings.File{Meta: []string{"::1"}}); err == nil {
		t.Error("the settings were replaced")
	}
	if err := os.Remove(path); err != nil {
		t.Fatal(err)
	}
	if _, err := settings.Create(dir, settings.File{Meta: []string{"::1"}}); err == nil {
		t.Error("the keys were replaced")
	}
}

func TestAFileThatCannotBeSettingsIsRefused(t *testing.T) {
	for path, want := range map[string]string{"/dev/zero": "larger than", filepath.Join(t.TempDir(), "missing"): "--config"} {
		if _, err := settings.Load(path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", path, err)
		}
	}
}

func TestSettingsAreReadAsEditorsWriteThem(t *testing.T) {
	const text = "meta = [\"a\"]\r\n"
	utf16 := "\xff\xfe" + strings.Join(strings.Split(text, ""), "\x00") + "\x00"
	for _, text := range []string{text, "\xef\xbb\xbf" + text, utf16} {
		if file, err := settings.Parse([]byte(text)); err != nil || file.Meta[0] != "a:7411" {
			t.Errorf("%q: %+v, %v", text, file, err)
		}
	}
}

var badSettings = map[string]string{
	"":                            "no metadata server",
	"meta = [\"a\"]\nmeat = 1":    `line 2: unknown setting "meat"`,
	"meta = \"a\"":                "line 1",
	"meta = [":                    "line 1",
	"meta = [\"a b\"]":            "not an address",
	"version = 2\nlater = true":   "upgrade plait",
	"version = 0\nmeta = [\"a\"]": "no version 0",
}

func TestBadSettingsSayWhatIsWrong(t *testing.T) {
	for text, want := range badSettings {
		if _, err := settings.Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %q", text, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte("version = 1\nmeta = [\"a:1\"]\nclient_key = \"k\""))
	for text := range badSettings {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		file, err := settings.Parse(text)
		if err == nil && (file.Version != 1 || len(file.Meta) == 0) {
			t.Errorf("accepted %+v", file)
		}
		if err != nil && strings.Contains(err.Error(), "\n") {
			t.Errorf("more than one line: %q", err)
		}
	})
}

var addresses = map[string]string{
	"host": "host:7411", "\thost.example:1\n": "host.example:1", "192.0.2.1": "192.0.2.1:7411",
	"::1": "[::1]:7411", "[::1]": "[::1]:7411", "[fe80::1%eth0]:9": "[fe80::1%eth0]:9",
	"": "", ":1": "", "host:": "", "host:65536": "", "host:-1": "", "host:http": "", "a/b": "", "-a": "", "[[::1]]": "",
}

func TestAddressesAreNamesOrIPv4OrIPv6(t *testing.T) {
	for typed, want := range addresses {
		if got, err := settings.Address(typed); got != want || (err == nil) != (want != "") {
			t.Errorf("%q gave %q, %v; want %q", typed, got, err, want)
		}
	}
}

func FuzzAddress(f *testing.F) {
	for typed := range addresses {
		f.Add(typed)
	}
	f.Fuzz(func(t *testing.T, typed string) {
		address, err := settings.Address(typed)
		if err != nil {
			return
		}
		_, _, splitErr := net.SplitHostPort(address)
		if again, err := settings.Address(address); splitErr != nil || err != nil || again != address {
			t.Errorf("%q gave %q, and that gave %q, %v, %v", typed, address, again, err, splitErr)
		}
	})
}
