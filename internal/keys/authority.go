package keys

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/plaitfs/plait/internal/wire/pb"
)

const authorityLifetime = 100 * DefaultLifetime

// Authority signs certificates and tokens.
type Authority struct {
	private     ed25519.PrivateKey
	certificate *x509.Certificate
}

// String keeps the key out of logs.
func (a *Authority) String() string { return a.certificate.Subject.CommonName }

// ThisHost returns the name that this machine's keys get, unless they are given another.
func ThisHost() string {
	if name, _ := os.Hostname(); CheckName(name) == nil {
		return name
	}
	return "host"
}

// Generate writes the keys of a new cluster into dir: its authority, and a server's and a client's key for the host of that name.
func Generate(dir, name string) error {
	a := &Authority{private: newPrivate(), certificate: &x509.Certificate{
		Subject: pkix.Name{CommonName: "Plait cluster " + rand.Text()},
		IsCA:    true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}}
	var err error
	if a.certificate, err = a.sign(a.certificate, a.private.Public(), authorityLifetime); err != nil {
		return err
	}
	for file, server := range map[string]bool{ServerFile: true, ClientFile: false} {
		private := newPrivate()
		certificate, err := a.sign(template(&pb.Host{Name: name, Server: server}), private.Public(), DefaultLifetime)
		if err == nil {
			err = write(filepath.Join(dir, file), private, certificate, a.certificate)
		}
		if err != nil {
			return err
		}
	}
	return write(filepath.Join(dir, AuthorityFile), a.private, a.certificate)
}

func newPrivate() ed25519.PrivateKey {
	_, private, _ := ed25519.GenerateKey(nil) // the system's randomness never fails
	return private
}

func loadAuthority(path string) (*Authority, error) {
	if _, err := os.Stat(path); err != nil {
		return nil, fmt.Errorf("this server cannot sign keys: %w; copy that file from another metadata server", err)
	}
	private, chain, err := read(path)
	if err != nil {
		return nil, err
	}
	return &Authority{private, chain[0]}, nil
}

func (a *Authority) sign(t *x509.Certificate, public any, lifetime time.Duration) (*x509.Certificate, error) {
	return a.signFrom(time.Now(), t, public, lifetime)
}

func (a *Authority) signFrom(now time.Time, t *x509.Certificate, public any, lifetime time.Duration) (*x509.Certificate, error) {
	t.NotBefore, t.NotAfter = now.Add(-clockSlack), now.Add(lifetime)
	der, err := x509.CreateCertificate(rand.Reader, t, a.certificate, public, a.private)
	if err != nil {
		return nil, err
	}
	return x509.ParseCertificate(der)
}

// Renew returns a certificate that says the same, and lasts as long from now.
func (a *Authority) Renew(c *Credential) ([]byte, error) {
	renewed, err := a.sign(template(c.Host), c.certificate.PublicKey, c.Lifetime())
	if err != nil {
		return nil, err
	}
	return renewed.Raw, nil
}
