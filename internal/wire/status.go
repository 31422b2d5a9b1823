package wire

import (
	"errors"
	"fmt"
	"syscall"
)

// Status is the result of a request: 0, an errno, or one of the values below.
type Status uint32

// Statuses that are no errno.
const (
	Outdated Status = 1001 // an old generation or grant
	Again    Status = 1002 // the server cannot serve yet
	Garbled  Status = 1003 // bytes do not match the checksums that came with them
	Damaged  Status = 1004 // stored bytes are bad or missing
	Expired  Status = 1005 // the session has ended
	Refused  Status = 1006 // the peer will never be served: its key, version or cluster is wrong

	maxErrno = 1000
)

func (s Status) Error() string {
	switch s {
	case Outdated:
		return "the layout is outdated"
	case Again:
		return "the server is not ready"
	case Garbled:
		return "data was garbled on its way"
	case Damaged:
		return "stored data is damaged"
	case Expired:
		return "the session has expired"
	case Refused:
		return "refused"
	}
	return fmt.Sprintf("status %d", uint32(s))
}

// Err returns the error that s stands for: nil, a syscall.Errno or s itself, wrapped if there is a reason.
func (s Status) Err(reason string) error {
	var cause error = s
	switch {
	case s == 0:
		return nil
	case s < maxErrno:
		cause = syscall.Errno(s)
	}
	if reason == "" {
		return cause
	}
	return &explained{cause: cause, reason: reason}
}

// Errorf returns an error that is cause, a Status or a syscall.Errno, to programs, and reads as the given text.
func Errorf(cause error, format string, args ...any) error {
	return &explained{cause: cause, reason: fmt.Sprintf(format, args...)}
}

// StatusOf is the reverse of Status.Err. An error of any other kind is EIO.
func StatusOf(err error) (status Status, reason string) {
	if err == nil {
		return 0, ""
	}
	if errors.Unwrap(err) != nil {
		reason = err.Error()
	}
	if status, ok := errors.AsType[Status](err); ok {
		return status, reason
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return Status(errno), reason
	}
	return Status(syscall.EIO), err.Error()
}

type explained struct {
	cause  error
	reason string
}

func (e *explained) Error() string { return e.reason }
func (e *explained) Unwrap() error { return e.cause }
