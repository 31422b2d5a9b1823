package keys

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func newAuthority(tb testing.TB) (*Authority, string) {
	dir := tb.TempDir()
	must(tb, Generate(dir, "host"))
	a, err := loadAuthority(filepath.Join(dir, AuthorityFile))
	must(tb, err)
	return a, dir
}

func apply(tb testing.TB, a *Authority, terms *pb.Token) *Applicant {
	token, err := a.Token(terms)
	must(tb, err)
	applicant, err := Apply(" "+strings.ToUpper(token[:30])+"\r\n"+token[30:]+"\r\n", "c1")
	must(tb, err)
	applicant.authority = a.certificate
	return applicant
}

func TestAKeyHasItsTokensLimitsThroughARenewal(t *testing.T) {
	a, _ := newAuthority(t)
	limits, dir := &pb.Limits{ReadOnly: true, SquashRoot: true, Root: 1 << 50, RootPath: []byte("/a b&c=\xff")}, t.TempDir()
	applicant := apply(t, a, &pb.Token{Made: time.Now().UnixNano(), ValidFor: 60, KeyLifetime: 3600, Limits: limits})
	reply, err := a.Admit(applicant.Request(), nil, time.Now())
	must(t, errors.Join(err, applicant.Store(dir, reply)))
	path := filepath.Join(dir, ClientFile)
	key, err := Load(path)
	must(t, errors.Join(err, os.Chmod(path, 0o640)))
	renewed, err := a.Renew(key.Credential())
	must(t, errors.Join(err, key.Renewed(renewed)))
	key, err = Load(path)
	must(t, err)
	if c := key.Credential(); !proto.Equal(c.Limits, limits) || c.Server || c.Name != "c1" || c.Lifetime() != time.Hour || reply.AuthorityKey != nil {
		t.Errorf("the key is %v, for %v", c.Host, c.Lifetime())
	}
	if info, err := os.Stat(path); err != nil || info.Mode() != 0o640 {
		t.Errorf("the renewal changed the file's mode: %v", err)
	}
	must(t, os.Chmod(path, 0o644))
	if _, err := Load(path); err == nil || !strings.Contains(err.Error(), "chmod") {
		t.Errorf("a key that all can read: %v", err)
	}
}

func TestATokenIsRefusedOnceItIsOldVoidOrAltered(t *testing.T) {
	a, _ := newAuthority(t)
	other, _ := newAuthority(t)
	now := time.Now()
	terms := &pb.Token{Made: now.UnixNano(), ValidFor: 60}
	good := apply(t, a, terms).Request()
	signed, mac, _, err := parseToken(good.Token)
	must(t, err)
	promoted := proto.CloneOf(good)
	promoted.Token = tokenPrefix + tokenEncoding.EncodeToString(bytes.Join([][]byte{signed, {8, byte(pb.Token_META)}, mac}, nil))
	refuses := func(words string, r *pb.JoinRequest, revoked *pb.Revocations, at time.Time) {
		if _, err := a.Admit(r, revoked, at); !errors.Is(err, wire.Refused) || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want %q", err, words)
		}
	}
	refuses("expired", good, nil, now.Add(61*time.Second))
	refuses("void", good, &pb.Revocations{Latest: terms.Made}, now)
	refuses("not a whole token", promoted, nil, now)
	refuses("not a whole token", apply(t, other, terms).Request(), nil, now)
	_, err = a.Admit(good, &pb.Revocations{Latest: terms.Made - 1}, now.Add(59*time.Second))
	must(t, err)
}

func TestAnExpiredKeyIsRenewedOnlyBesideItsAuthority(t *testing.T) {
	a, dir := newAuthority(t)
	private, old := newPrivate(), template(&pb.Host{Name: "s1", Server: true})
	certificate, err := a.signFrom(time.Now().Add(-2*time.Hour), old, private.Public(), time.Hour)
	must(t, err)
	alone := filepath.Join(t.TempDir(), ServerFile)
	must(t, errors.Join(write(alone, private, certificate, a.certificate), write(filepath.Join(dir, ServerFile), private, certificate, a.certificate)))
	if _, err := Load(alone); err == nil || !strings.Contains(err.Error(), "expired") {
		t.Errorf("an expired key: %v", err)
	}
	if key, err := Load(filepath.Join(dir, ServerFile)); err != nil || key.Due() {
		t.Errorf("it was not renewed: %v", err)
	}
}

func TestNoLogShowsAKey(t *testing.T) {
	a, dir := newAuthority(t)
	key, err := Load(filepath.Join(dir, ServerFile))
	must(t, err)
	applicant := apply(t, a, &pb.Token{})
	var log strings.Builder
	for _, handler := range []slog.Handler{slog.NewTextHandler(&log, nil), slog.NewJSONHandler(&log, nil)} {
		slog.New(handler).Info("", "key", key, "authority", a, "applicant", applicant)
	}
	for _, private := range [][]byte{a.private, key.private, applicant.private} {
		if text := strings.ToLower(log.String()); strings.Contains(text, strings.Trim(fmt.Sprintf("%d", private[:6]), "[]")) || strings.Contains(text, tokenPrefix) {
			t.Errorf("the log has a secret:\n%s", &log)
		}
	}
}

func FuzzToken(f *testing.F) {
	a, _ := newAuthority(f)
	genuine := apply(f, a, &pb.Token{Made: 1, ValidFor: 1}).Request()
	signed, _, _, err := parseToken(genuine.Token)
	must(f, err)
	f.Add(genuine.Token)
	f.Add(genuine.Token[:50])
	f.Fuzz(func(t *testing.T, text string) {
		_, err := a.Admit(&pb.JoinRequest{Token: text, Name: "c1", PublicKey: genuine.PublicKey}, nil, time.Unix(0, 2))
		if got, _, _, _ := parseToken(text); err == nil && !bytes.Equal(got, signed) {
			t.Errorf("%q was admitted", text)
		}
	})
}

func FuzzCertificateTerms(f *testing.F) {
	f.Add("joined=5&read-only=&root=9&root-path=%2Fa&squash-root=")
	f.Add("joined=5&quota=1")
	describe := func(uris []*url.URL) (*Credential, error) { return Describe(&x509.Certificate{URIs: uris}) }
	f.Fuzz(func(t *testing.T, terms string) {
		first, err := describe([]*url.URL{{RawQuery: terms}})
		if err != nil {
			return
		}
		renewed, err := describe(template(first.Host).URIs)
		if err != nil || renewed.Realm != first.Realm || renewed.Joined != first.Joined || strings.HasSuffix(terms, "&quota=1") {
			t.Errorf("%q is read as %v, and after a renewal as %v (%v)", terms, first.Host, renewed, err)
		}
	})
}
