package test

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

const largestXattr = 64 * kib

// xattrOf returns an attribute's value as a string, or the errno of reading it.
func xattrOf(path, name string) any {
	buf := make([]byte, largestXattr)
	n, err := unix.Lgetxattr(path, name, buf)
	if err != nil {
		return err
	}
	return string(buf[:n])
}

// xattrNames returns a file's attributes in the user namespace as one sorted string, or the errno of listing them.
func xattrNames(path string) any {
	buf := make([]byte, 4*kib)
	n, err := unix.Llistxattr(path, buf)
	if err != nil {
		return err
	}
	found := slices.DeleteFunc(strings.Split(string(buf[:n]), "\x00"), func(name string) bool { return !strings.HasPrefix(name, "user.") })
	slices.Sort(found)
	return strings.Join(found, " ")
}

func extendedAttributes(t *testing.T, a, b string) {
	writeText(t, a+"f", "")
	longest := "user." + strings.Repeat("n", 250)
	for _, path := range []string{"f", "."} {
		for name, value := range map[string]string{"user.empty": "", "user.\xff": "\x00\x01", longest: "v", "trusted.t": "root's"} {
			must(t, unix.Setxattr(a+path, name, []byte(value), unix.XATTR_CREATE))
			wantEqual[any](t, "the value of "+name, xattrOf(b+path, name), value)
		}
		wantEqual[any](t, "the list", xattrNames(b+path), "user.empty "+longest+" user.\xff")
	}
	wantError(t, "creating what exists", unix.Setxattr(b+"f", "user.empty", nil, unix.XATTR_CREATE), unix.EEXIST)
	wantError(t, "replacing what is missing", unix.Setxattr(b+"f", "user.missing", nil, unix.XATTR_REPLACE), unix.ENODATA)
	wantError(t, "removing what is missing", unix.Removexattr(b+"f", "user.missing"), unix.ENODATA)
	wantError(t, "an unknown namespace", unix.Setxattr(b+"f", "other.name", nil, 0), unix.EOPNOTSUPP)
	wantError(t, "a change by a reader", alice.does(t, func() error { return unix.Setxattr(b+"f", "user.hers", nil, 0) }), unix.EACCES)
	_, err := unix.Getxattr(b+"f", "user.\xff", make([]byte, 1))
	wantError(t, "a short buffer for a value", err, unix.ERANGE)
	_, err = unix.Listxattr(b+"f", make([]byte, 1))
	wantError(t, "a short buffer for the list", err, unix.ERANGE)

	large := someNoise(1, largestXattr)
	must(t, errors.Join(unix.Setxattr(a+"f", "user.empty", large, unix.XATTR_REPLACE), os.Rename(a+"f", a+"g")))
	size, err := unix.Getxattr(b+"g", "user.empty", nil)
	must(t, err)
	wantEqual(t, "the size of the largest value", size, len(large))
	wantEqual(t, "the largest value comes back", xattrOf(b+"g", "user.empty") == string(large), true)
}
