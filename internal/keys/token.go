package keys

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base32"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/durable"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// A token is the prefix, and then in base 32: the beginning of the hash of the authority's key, a pb.Token, and a MAC of both.
const (
	tokenPrefix  = "plait1-"
	printSize    = 16
	macSize      = 16
	maxTokenText = 1024

	joinName = "join.plait"
)

var (
	tokenEncoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

	errNoToken = wire.Errorf(wire.Refused, "that is not a whole token: copy it again, or make one with `plait token`")
)

func fingerprint(authority *x509.Certificate) []byte {
	sum := sha256.Sum256(authority.RawSubjectPublicKeyInfo)
	return sum[:printSize]
}

func (a *Authority) mac(signed []byte) []byte {
	hash := hmac.New(sha256.New, slices.Concat([]byte(tokenPrefix), a.private.Seed()))
	hash.Write(signed)
	return hash.Sum(nil)[:macSize]
}

// Token returns the text of one.
func (a *Authority) Token(terms *pb.Token) (string, error) {
	signed, err := proto.MarshalOptions{}.MarshalAppend(slices.Clone(fingerprint(a.certificate)), terms)
	return tokenPrefix + tokenEncoding.EncodeToString(append(signed, a.mac(signed)...)), err
}

func parseToken(text string) (signed, mac []byte, terms *pb.Token, err error) {
	encoded, found := strings.CutPrefix(strings.ToLower(strings.Join(strings.Fields(strings.TrimPrefix(text, "\ufeff")), "")), tokenPrefix)
	raw, err := tokenEncoding.DecodeString(encoded)
	if !found || err != nil || len(raw) < printSize+macSize || len(encoded) > maxTokenText {
		return nil, nil, nil, errNoToken
	}
	signed, mac, terms = raw[:len(raw)-macSize], raw[len(raw)-macSize:], &pb.Token{}
	if proto.Unmarshal(signed[printSize:], terms) != nil {
		return nil, nil, nil, errNoToken
	}
	return signed, mac, terms, nil
}

// Admit answers a request to join, unless its token is forged, has expired, or was made before a revocation.
func (a *Authority) Admit(r *pb.JoinRequest, revoked *pb.Revocations, now time.Time) (*pb.JoinReply, error) {
	const cure = "make another with `plait token`, on a server"
	signed, mac, terms, err := parseToken(r.Token)
	switch expires := time.Unix(int64(terms.GetValidFor()), terms.GetMade()); {
	case err != nil || !hmac.Equal(mac, a.mac(signed)) || len(r.PublicKey) != ed25519.PublicKeySize:
		return nil, errNoToken
	case now.After(expires):
		return nil, wire.Errorf(wire.Refused, "the token expired at %s: %s", expires.UTC().Format(time.RFC3339), cure)
	case terms.Made <= revoked.GetLatest():
		return nil, wire.Errorf(wire.Refused, "the token is void, since a host was revoked after it was made: %s", cure)
	case CheckName(r.Name) != nil:
		return nil, CheckName(r.Name)
	}
	host := &pb.Host{Name: r.Name, Server: terms.Role != pb.Token_CLIENT, Joined: terms.Made, Limits: terms.Limits}
	certificate, err := a.sign(template(host), ed25519.PublicKey(r.PublicKey), cmp.Or(time.Duration(terms.KeyLifetime)*time.Second, DefaultLifetime))
	if err != nil {
		return nil, err
	}
	reply := &pb.JoinReply{Certificate: certificate.Raw}
	if terms.Role == pb.Token_META {
		reply.AuthorityKey = a.private.Seed()
	}
	return reply, nil
}

// Applicant is a host that has a token. Its private key never leaves it.
type Applicant struct {
	Role pb.Token_Role

	request     *pb.JoinRequest
	fingerprint []byte
	private     ed25519.PrivateKey
	authority   *x509.Certificate // once a server has shown it
}

// Apply reads a token as it was pasted.
func Apply(token, name string) (*Applicant, error) {
	signed, _, terms, err := parseToken(token)
	if err = cmp.Or(err, CheckName(name)); err != nil {
		return nil, err
	}
	a := &Applicant{Role: terms.Role, fingerprint: signed[:printSize], private: newPrivate()}
	a.request = &pb.JoinRequest{Token: token, Name: name, PublicKey: a.private.Public().(ed25519.PublicKey)}
	return a, nil
}

// String keeps the token and the key out of logs.
func (a *Applicant) String() string { return a.request.Name }

// Request returns what to send over a connection with the settings of TLS.
func (a *Applicant) Request() *pb.JoinRequest { return a.request }

// Foreign reports whether dir has a key of another cluster than the token's, be that expired or not.
func (a *Applicant) Foreign(dir string) bool {
	return slices.ContainsFunc([]string{AuthorityFile, ServerFile, ClientFile}, func(file string) bool {
		_, chain, err := read(filepath.Join(dir, file))
		return err == nil && !bytes.Equal(fingerprint(chain[len(chain)-1]), a.fingerprint)
	})
}

// TLS returns settings that admit only a server of the cluster that made the token.
func (a *Applicant) TLS() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, ServerName: joinName,
		InsecureSkipVerify: true, // the token names the authority
		VerifyConnection: func(state tls.ConnectionState) error {
			chain, roots := state.PeerCertificates, x509.NewCertPool()
			if len(chain) != 2 || !bytes.Equal(fingerprint(chain[1]), a.fingerprint) {
				return wire.Errorf(wire.Refused, "the token is of another cluster than the server: check the address")
			}
			a.authority = chain[1]
			roots.AddCert(a.authority)
			if _, err := chain[0].Verify(x509.VerifyOptions{Roots: roots, DNSName: serverName}); err != nil {
				return wire.Errorf(wire.Refused, "%v: check this machine's clock", err)
			}
			return nil
		},
	}
}

// Store writes the keys of a reply into dir.
func (a *Applicant) Store(dir string, reply *pb.JoinReply) error {
	certificate, err := x509.ParseCertificate(reply.Certificate)
	if err != nil {
		return err
	}
	if a.Role == pb.Token_CLIENT {
		return write(filepath.Join(dir, ClientFile), a.private, certificate, a.authority)
	}
	if len(reply.AuthorityKey) == ed25519.SeedSize {
		err = write(filepath.Join(dir, AuthorityFile), ed25519.NewKeyFromSeed(reply.AuthorityKey), a.authority)
	}
	if err := errors.Join(err, write(filepath.Join(dir, ServerFile), a.private, certificate, a.authority)); err != nil {
		return err
	}
	if err := os.Remove(filepath.Join(dir, ClientFile)); !errors.Is(err, fs.ErrNotExist) { // mounts would prefer it, revoked or limited
		return cmp.Or(err, durable.SyncDir(dir))
	}
	return nil
}
