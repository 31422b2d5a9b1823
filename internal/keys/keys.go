// Package keys makes and loads a cluster's certificates.
//
// A key file holds one role's private key, its certificate and the cluster's authority. A peer is known
// by the authority and its role alone, never by its host name, so that addresses may change.
package keys

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/plaitfs/plait/internal/durable"
)

// The files that Generate writes.
const (
	AuthorityFile = "authority.pem"
	ServerFile    = "server.pem" // for servers and administrators
	ClientFile    = "client.pem"
)

const (
	serverName = "server.plait"
	lifetime   = 20 * 365 * 24 * time.Hour
	clockSlack = 24 * time.Hour
)

// Key is one role's means to prove itself and to check its peers.
type Key struct {
	certificate tls.Certificate
	authority   *x509.CertPool
}

// Generate writes the keys of a new cluster into dir.
func Generate(dir string) error {
	authority, authorityKey, err := issue(&x509.Certificate{
		Subject: pkix.Name{CommonName: "Plait cluster " + rand.Text()},
		IsCA:    true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}, nil, nil)
	if err != nil {
		return err
	}
	if err := write(filepath.Join(dir, AuthorityFile), authorityKey, authority); err != nil {
		return err
	}
	for file, template := range map[string]*x509.Certificate{
		ServerFile: {
			Subject: pkix.Name{CommonName: "server"}, DNSNames: []string{serverName},
			ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
		},
		ClientFile: {Subject: pkix.Name{CommonName: "client"}, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}},
	} {
		certificate, key, err := issue(template, authority, authorityKey)
		if err != nil {
			return err
		}
		if err := write(filepath.Join(dir, file), key, certificate, authority); err != nil {
			return err
		}
	}
	return nil
}

// issue makes a key and its certificate, which is self-signed when parent is nil.
func issue(template, parent *x509.Certificate, signer ed25519.PrivateKey) (*x509.Certificate, ed25519.PrivateKey, error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, nil, err
	}
	if parent == nil {
		parent, signer = template, private
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-clockSlack), time.Now().Add(lifetime)
	der, err := x509.CreateCertificate(rand.Reader, template, parent, public, signer)
	if err != nil {
		return nil, nil, err
	}
	certificate, err := x509.ParseCertificate(der)
	return certificate, private, err
}

func write(path string, key ed25519.PrivateKey, chain ...*x509.Certificate) error {
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	text := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})
	for _, certificate := range chain {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Raw})...)
	}
	return durable.WriteFile(path, text, 0o600)
}

// Load reads a role's key file.
func Load(path string) (*Key, error) {
	const cure = "copy it from the directory that `plait init` made"
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read the key: %w; %s", err, cure)
	}
	certificate, err := tls.X509KeyPair(text, text)
	if err != nil || len(certificate.Certificate) != 2 {
		return nil, fmt.Errorf("%s is not a Plait key file; %s", path, cure)
	}
	authority, err := x509.ParseCertificate(certificate.Certificate[1])
	if err != nil {
		return nil, fmt.Errorf("%s is damaged: %w; %s", path, err, cure)
	}
	certificate.Certificate = certificate.Certificate[:1]
	key := &Key{certificate: certificate, authority: x509.NewCertPool()}
	key.authority.AddCert(authority)
	return key, nil
}

// TLS returns settings, for either end of a connection, that admit this cluster's keys alone.
func (k *Key) TLS() *tls.Config {
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{k.certificate},
		RootCAs:                k.authority,
		ServerName:             serverName,
		ClientCAs:              k.authority,
		ClientAuth:             tls.RequireAndVerifyClientCert,
		SessionTicketsDisabled: true,
	}
}

// Privileged reports whether k is the key of servers and administrators.
func (k *Key) Privileged() bool { return Privileged(k.certificate.Leaf) }

// Privileged reports whether a verified certificate is that of a server or an administrator.
func Privileged(certificate *x509.Certificate) bool {
	return slices.Contains(certificate.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
}

// Authority names the cluster that k belongs to.
func (k *Key) Authority() string { return k.certificate.Leaf.Issuer.CommonName }
