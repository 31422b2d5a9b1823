// Package keys makes, loads and renews a cluster's certificates, and the tokens by which hosts get them.
//
// A key file holds one host's private key, its certificate and the cluster's authority. A peer is known
// by its certificate alone, never by its address, so that addresses may change.
package keys

import (
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/plaitfs/plait/internal/wire/pb"
)

// The files of a directory of keys.
const (
	AuthorityFile = "authority.pem" // on metadata servers
	ServerFile    = "server.pem"    // for servers and administrators
	ClientFile    = "client.pem"
)

const (
	serverName = "server.plait"
	joinCure   = "run `plait init`, or `plait join` with a token from `plait token`"
)

// Key is one host's means to prove itself and to check its peers.
type Key struct {
	path      string
	private   ed25519.PrivateKey
	authority *x509.Certificate
	roots     *x509.CertPool
	current   atomic.Pointer[Credential]
	revoked   revocations
}

// Load reads a key file. It renews a key that is due if the authority lies beside it, so that a cluster starts after any pause.
func Load(path string) (*Key, error) {
	private, chain, err := read(path)
	if err != nil {
		return nil, err
	}
	if len(chain) != 2 {
		return nil, fmt.Errorf("%s is not a host's key file; %s", path, joinCure)
	}
	k := &Key{path: path, private: private, authority: chain[1], roots: x509.NewCertPool()}
	k.roots.AddCert(k.authority)
	if err := k.adopt(chain[0]); err != nil {
		return nil, fmt.Errorf("%s is damaged: %w; %s", path, err, joinCure)
	}
	if k.Due() {
		k.renewHere()
	}
	if time.Now().After(k.Expires()) {
		return nil, fmt.Errorf("%s expired on %s: check this machine's clock, or run `plait join` with a new token", path, k.Expires().Format(time.DateOnly))
	}
	return k, nil
}

func (k *Key) renewHere() {
	if authority, err := k.LoadAuthority(); err == nil {
		if renewed, err := authority.Renew(k.Credential()); err == nil {
			_ = k.Renewed(renewed) // one who may not write the file goes on with it in memory
		}
	}
}

func (k *Key) adopt(certificate *x509.Certificate) error {
	if !k.private.Public().(ed25519.PublicKey).Equal(certificate.PublicKey) {
		return errors.New("the certificate is of another key")
	}
	credential, err := Describe(certificate)
	if err == nil {
		err = certificate.CheckSignatureFrom(k.authority)
	}
	if err == nil {
		k.current.Store(credential)
	}
	return err
}

// Renewed has later connections use a certificate, and then stores it.
func (k *Key) Renewed(encoded []byte) error {
	certificate, err := x509.ParseCertificate(encoded)
	if err == nil {
		err = k.adopt(certificate)
	}
	if err != nil {
		return err
	}
	if stored, _, err := read(k.path); err != nil || !stored.Equal(k.private) { // the host has joined anew
		return err
	}
	return write(k.path, k.private, certificate, k.authority)
}

// String keeps the key out of logs.
func (k *Key) String() string { return "the key in " + k.path }

// Credential returns what the key's certificate says.
func (k *Key) Credential() *Credential { return k.current.Load() }

// Limits returns nil unless it is a client's key with some.
func (k *Key) Limits() *pb.Limits { return k.Credential().Limits }

// Privileged reports whether k is a server's or an administrator's.
func (k *Key) Privileged() bool { return k.Credential().Server }

// Expires returns when the key is of no more use, unless it is renewed.
func (k *Key) Expires() time.Time { return k.Credential().certificate.NotAfter }

// Due reports whether a third of the key's lifetime has passed.
func (k *Key) Due() bool { return time.Until(k.Expires()) < k.Credential().Lifetime()/3*2 }

// Authority names the cluster that k belongs to.
func (k *Key) Authority() string { return k.authority.Subject.CommonName }

// LoadAuthority reads the cluster's, from beside the key.
func (k *Key) LoadAuthority() (*Authority, error) {
	a, err := loadAuthority(filepath.Join(filepath.Dir(k.path), AuthorityFile))
	if err == nil && !a.certificate.Equal(k.authority) {
		return nil, fmt.Errorf("the %s beside %s is another cluster's", AuthorityFile, k.path)
	}
	return a, err
}

func (k *Key) presented(more ...[]byte) *tls.Certificate {
	leaf := k.Credential().certificate
	return &tls.Certificate{Certificate: append([][]byte{leaf.Raw}, more...), PrivateKey: k.private, Leaf: leaf}
}

// TLS returns the settings of a dialler, which admit this cluster's servers alone.
func (k *Key) TLS() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, RootCAs: k.roots, ServerName: serverName, DynamicRecordSizingDisabled: true,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return k.presented(), nil },
		VerifyConnection: func(state tls.ConnectionState) error {
			server, err := Describe(state.PeerCertificates[0])
			if err == nil && k.Refuses(server.Host) {
				err = fmt.Errorf("the server %q was revoked", server.Name)
			}
			return err
		},
	}
}

// ListenerTLS returns the settings of a node's port. A peer has a key of this cluster's, or else has no certificate and can only ask to join.
func (k *Key) ListenerTLS() *tls.Config {
	config := &tls.Config{
		MinVersion: tls.VersionTLS13, ClientCAs: k.roots, ClientAuth: tls.RequireAndVerifyClientCert,
		SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return k.presented(), nil },
	}
	joining := config.Clone()
	joining.ClientAuth = tls.NoClientCert
	joining.GetCertificate = func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return k.presented(k.authority.Raw), nil }
	config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		if hello.ServerName == joinName {
			return joining, nil
		}
		return nil, nil
	}
	return config
}
