// Package settings reads what people type: plait.toml, addresses and sizes.
package settings

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/plaitfs/plait/internal/keys"
)

// Where settings are looked for, and what they default to.
const (
	FileName    = "plait.toml"
	PathEnv     = "PLAIT_CONFIG"
	DefaultPath = "/etc/plait/" + FileName
	DefaultPort = 7411
	MaxCopies   = 5

	version = 1
	keysDir = "keys"
	maxSize = 1 << 20
)

// File is the contents of plait.toml.
type File struct {
	Version   int      `toml:"version"`
	Meta      []string `toml:"meta"`
	Copies    int      `toml:"copies"` // 0 if it is not set
	ClientKey string   `toml:"client_key"`
	ServerKey string   `toml:"server_key"`
}

// Path returns the settings file to use: the one given, or the environment's, or the system's.
func Path(given string) string { return cmp.Or(given, os.Getenv(PathEnv), DefaultPath) }

// Load reads the settings at Path(given). The paths of keys come back ready to open.
func Load(given string) (*File, error) {
	path := Path(given)
	text, err := readLimited(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read the settings: %w; name the cluster's %s with --config or %s", err, FileName, PathEnv)
	}
	file, err := Parse(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	for _, key := range []*string{&file.ClientKey, &file.ServerKey} {
		if !filepath.IsAbs(*key) {
			*key = filepath.Join(filepath.Dir(path), *key)
		}
	}
	return file, nil
}

func readLimited(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	text, err := io.ReadAll(io.LimitReader(file, maxSize+1))
	if len(text) > maxSize {
		err = fmt.Errorf("%s is larger than 1 MiB", path)
	}
	return text, errors.Join(err, file.Close())
}

// Parse reads settings in UTF-8, or in UTF-16 with a byte-order mark.
func Parse(text []byte) (*File, error) {
	text, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), text)
	if err != nil {
		return nil, err
	}
	file := &File{
		Version:   version,
		ClientKey: filepath.Join(keysDir, keys.ClientFile),
		ServerKey: filepath.Join(keysDir, keys.ServerFile),
	}
	err = toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(file)
	if file.Version > version { // a newer version's keys would read as misspelt
		return nil, fmt.Errorf("version %d is newer than this plait, which reads version %d: upgrade plait", file.Version, version)
	}
	if err != nil {
		return nil, explain(err)
	}
	if file.Version != version {
		return nil, fmt.Errorf("there is no version %d: write version = %d", file.Version, version)
	}
	if len(file.Meta) == 0 {
		return nil, errors.New(`no metadata server is named: add meta = ["HOST:PORT"]`)
	}
	if file.Copies < 0 || file.Copies > MaxCopies {
		return nil, fmt.Errorf("copies is %d: use 1 to %d", file.Copies, MaxCopies)
	}
	file.Meta, err = Addresses(file.Meta)
	return file, err
}

func explain(err error) error {
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		line, _ := unknown.Errors[0].Position()
		return fmt.Errorf("line %d: unknown setting %q; the settings are version, meta, copies, client_key and server_key",
			line, strings.Join(unknown.Errors[0].Key(), "."))
	}
	if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := bad.Position()
		return fmt.Errorf(`line %d: %s; lines look like version = 1 or meta = ["HOST:PORT"], in UTF-8`,
			line, strings.TrimPrefix(bad.Error(), "toml: "))
	}
	return err
}

// Addresses checks each address, and adds the default port to those with none.
func Addresses(typed []string) ([]string, error) {
	addresses := make([]string, len(typed))
	for i, text := range typed {
		var err error
		if addresses[i], err = Address(text); err != nil {
			return nil, err
		}
	}
	return addresses, nil
}

// Address turns HOST or HOST:PORT, where HOST is a name, an IPv4 address or an IPv6 address, into HOST:PORT.
func Address(typed string) (string, error) {
	text := strings.TrimSpace(typed)
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		host, port = strings.TrimSuffix(strings.TrimPrefix(text, "["), "]"), strconv.Itoa(DefaultPort)
	}
	_, ipErr := netip.ParseAddr(host)
	_, portErr := strconv.ParseUint(port, 10, 16)
	if portErr != nil || (ipErr != nil && !hostName.MatchString(host)) || strings.ContainsAny(host, "[]") {
		return "", fmt.Errorf("%q is not an address: write NAME:PORT, 192.0.2.1:PORT or [2001:db8::1]:PORT", typed)
	}
	return net.JoinHostPort(host, port), nil
}

var hostName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]{0,252}$`)
