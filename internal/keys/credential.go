package keys

import (
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/binary"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// How long a certificate lasts.
const (
	DefaultLifetime = 365 * 24 * time.Hour
	MinLifetime     = 5 * time.Second
	MaxLifetime     = 10 * DefaultLifetime

	clockSlack = 24 * time.Hour
)

// Credential is a certificate, and what it says of its holder.
type Credential struct {
	*pb.Host
	// Realm is 0 without limits. Otherwise it stands for them and the host, in sessions and grants.
	Realm       uint32
	certificate *x509.Certificate
}

var hostName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}$`)

// CheckName says why a host cannot be called so.
func CheckName(name string) error {
	if !hostName.MatchString(name) {
		return wire.Errorf(syscall.EINVAL, "%.80q cannot name a host: use up to 64 letters, digits, dots, dashes and underscores", name)
	}
	return nil
}

// Lifetime is what the certificate was made for, and what its renewal gets.
func (c *Credential) Lifetime() time.Duration {
	return c.certificate.NotAfter.Sub(c.certificate.NotBefore) - clockSlack
}

// template puts what X.509 has no field for into a URI, where openssl shows it.
func template(host *pb.Host) *x509.Certificate {
	terms := url.Values{"joined": {strconv.FormatInt(host.Joined, 10)}}
	if host.Limits.GetReadOnly() {
		terms.Set("read-only", "")
	}
	if host.Limits.GetSquashRoot() {
		terms.Set("squash-root", "")
	}
	if root := host.Limits.GetRoot(); root != 0 {
		terms.Set("root", strconv.FormatUint(root, 10))
		terms.Set("root-path", string(host.Limits.RootPath))
	}
	t := &x509.Certificate{
		Subject: pkix.Name{CommonName: host.Name}, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
		URIs: []*url.URL{{Scheme: "plait", Opaque: "host", RawQuery: terms.Encode()}},
	}
	if host.Server {
		t.DNSNames, t.ExtKeyUsage = []string{serverName}, append(t.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
	}
	return t
}

// Describe reads a certificate that has been verified. It refuses a limit that it does not know, and so could not enforce.
func Describe(certificate *x509.Certificate) (*Credential, error) {
	if len(certificate.URIs) != 1 {
		return nil, errors.New("the certificate is no host's")
	}
	host, limits := &pb.Host{
		Name: certificate.Subject.CommonName, Expires: certificate.NotAfter.UnixNano(),
		Server: slices.Contains(certificate.ExtKeyUsage, x509.ExtKeyUsageServerAuth),
	}, &pb.Limits{}
	terms, err := url.ParseQuery(certificate.URIs[0].RawQuery)
	for name := range terms {
		var bad error
		switch value := terms.Get(name); name {
		case "joined":
			host.Joined, bad = strconv.ParseInt(value, 10, 64)
		case "read-only":
			limits.ReadOnly = true
		case "squash-root":
			limits.SquashRoot = true
		case "root":
			limits.Root, bad = strconv.ParseUint(value, 10, 64)
		case "root-path":
			limits.RootPath = []byte(value)
		default:
			bad = fmt.Errorf("the certificate has the limit %q, which this version does not know: upgrade plait", name)
		}
		err = errors.Join(err, bad)
	}
	c := &Credential{Host: host, certificate: certificate}
	if limits.ReadOnly || limits.SquashRoot || limits.Root != 0 {
		sum := sha256.Sum256(fmt.Appendln(nil, host.Name, limits.ReadOnly, limits.SquashRoot, limits.Root))
		host.Limits, c.Realm = limits, binary.LittleEndian.Uint32(sum[:])|1
	}
	return c, err
}
