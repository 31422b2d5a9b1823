package keys

import (
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/durable"
)

const maxFileSize = 64 << 10

// read returns a private key, its certificate, and those that follow.
func read(path string) (private ed25519.PrivateKey, chain []*x509.Certificate, err error) {
	file, err := os.Open(path)
	if errors.Is(err, os.ErrPermission) {
		return nil, nil, fmt.Errorf("cannot read the key: %w; run this as root", err)
	} else if err != nil {
		return nil, nil, fmt.Errorf("cannot read the key: %w; %s", err, joinCure)
	}
	info, statErr := file.Stat()
	text, err := io.ReadAll(io.LimitReader(file, maxFileSize))
	if err := errors.Join(statErr, err, file.Close()); err != nil {
		return nil, nil, fmt.Errorf("cannot read the key: %w; %s", err, joinCure)
	}
	pair, err := tls.X509KeyPair(text, text)
	private, _ = pair.PrivateKey.(ed25519.PrivateKey)
	for _, encoded := range pair.Certificate {
		certificate, bad := x509.ParseCertificate(encoded)
		chain, err = append(chain, certificate), errors.Join(err, bad)
	}
	switch {
	case err != nil || private == nil:
		return nil, nil, fmt.Errorf("%s is not a Plait key file; %s", path, joinCure)
	case info.Mode()&0o007 != 0:
		return nil, nil, fmt.Errorf("every user may use the key %s: run `chmod o= %s`", path, path)
	}
	return private, chain, nil
}

// write keeps the owner and the mode of a file that it replaces: root's mount may renew the key of a server that is not root.
func write(path string, key ed25519.PrivateKey, chain ...*x509.Certificate) error {
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	text := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})
	for _, certificate := range chain {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Raw})...)
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }()
	if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX); err != nil { // several processes renew one key
		return err
	}
	return durable.Replace(path, text, 0o600, func(draft *os.File) error {
		old, err := os.Lstat(path)
		if err != nil || !old.Mode().IsRegular() {
			return nil
		}
		owner := old.Sys().(*syscall.Stat_t)
		return errors.Join(draft.Chown(int(owner.Uid), int(owner.Gid)), draft.Chmod(old.Mode()&0o660))
	})
}
