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
	"reflect"
	"regexp"
	"slices"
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
	KeysDir     = "keys"

	version = 1
	maxSize = 1 << 20
)

// File is the contents of plait.toml.
type File struct {
	Version   int      `toml:"version"`
	Meta      []string `toml:"meta"`
	Copies    int      `toml:"copies"` // 0 if it is not set
	ClientKey string   `toml:"client_key"`
	ServerKey string   `toml:"server_key"`
	LogFormat string   `toml:"log_format"`
	Node      Node     `toml:"node"`
}

// Node has this machine's flags for `plait serve`.
type Node struct {
	Role          string `toml:"role,omitempty"`
	Dir           string `toml:"dir,omitempty"`
	Name          string `toml:"name,omitempty"`
	Listen        string `toml:"listen,omitempty"`
	Advertise     string `toml:"advertise,omitempty"`
	HTTP          string `toml:"http,omitempty"`
	Rack          string `toml:"rack,omitempty"`
	Fast          string `toml:"fast,omitempty"`
	FastSize      string `toml:"fast_size,omitempty"`
	ClientTimeout string `toml:"client_timeout,omitempty"`
	Join          bool   `toml:"join,omitempty"`
}

// Flags returns those that are set, by name.
func (n Node) Flags() map[string]string {
	flags, fields := map[string]string{}, reflect.ValueOf(n)
	for i, name := range namesOf[Node]() {
		if !fields.Field(i).IsZero() {
			flags[strings.ReplaceAll(name, "_", "-")] = strings.TrimSpace(fmt.Sprint(fields.Field(i)))
		}
	}
	return flags
}

func namesOf[T any]() (names []string) {
	for field := range reflect.TypeFor[T]().Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("toml"), ",")
		names = append(names, name)
	}
	return names
}

// Mark returns the file that says that the cluster has a file system. It lies with the keys, where a server may write.
func (f *File) Mark() string { return filepath.Join(filepath.Dir(f.ServerKey), "formatted") }

// Path returns the settings file to use: the one given, or the environment's, or the system's.
func Path(given string) string { return cmp.Or(given, os.Getenv(PathEnv), DefaultPath) }

// Load reads the settings at Path(given). Its paths come back ready to open.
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
	for _, place := range []*string{&file.ClientKey, &file.ServerKey, &file.Node.Dir, &file.Node.Fast} {
		if *place = strings.TrimSpace(*place); *place != "" && !filepath.IsAbs(*place) {
			*place = filepath.Join(filepath.Dir(path), *place)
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
	text = bytes.ReplaceAll(text, []byte("\u00a0"), []byte(" ")) // as pasted from a web page
	file := &File{
		Version:   version,
		ClientKey: filepath.Join(KeysDir, keys.ClientFile),
		ServerKey: filepath.Join(KeysDir, keys.ServerFile),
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
	if file.LogFormat = strings.ToLower(strings.TrimSpace(file.LogFormat)); !slices.Contains([]string{"", "text", "json"}, file.LogFormat) {
		return nil, fmt.Errorf(`log_format is %q: use "text" or "json"`, file.LogFormat)
	}
	file.Meta, err = Addresses(file.Meta)
	return file, err
}

func explain(err error) error {
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		line, _ := unknown.Errors[0].Position()
		key, own, others, move := unknown.Errors[0].Key(), namesOf[File](), namesOf[Node](), "below [node]"
		if len(key) > 1 {
			own, others, move = others, own, "above [node]"
		}
		cure := Suggest(key[len(key)-1], own)
		if slices.Contains(others, key[len(key)-1]) {
			cure = "move it " + move
		}
		return fmt.Errorf("line %d: unknown setting %q; %s", line, strings.Join(key, "."), cure)
	}
	if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := bad.Position()
		if strings.Contains(bad.Error(), "struct field") {
			return fmt.Errorf(`line %d: the value is of the wrong kind; write version = 1, meta = ["HOST:PORT"], join = true, and other values in quotes`, line)
		}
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

// ListenAddress is Address, and takes :PORT for every address of the machine, and a bare PORT for loopback.
func ListenAddress(typed string) (string, error) {
	text := strings.TrimSpace(typed)
	if _, err := strconv.ParseUint(text, 10, 16); err == nil {
		text = "127.0.0.1:" + text
	} else if strings.LastIndex(text, ":") == 0 {
		text = "0.0.0.0" + text
	}
	return Address(text)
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
