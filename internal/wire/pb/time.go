package pb

import "time"

// NewTime converts t.
func NewTime(t time.Time) *Time { return &Time{Seconds: t.Unix(), Nanos: uint32(t.Nanosecond())} }

// AsTime converts t. A nil Time is the Unix epoch.
func (t *Time) AsTime() time.Time { return time.Unix(t.GetSeconds(), int64(t.GetNanos())) }
