package pb

import "fmt"

// Text describes it for people.
func (o *Obstacle) Text() string {
	subject := string(o.Path)
	if subject == "" && o.Inode != 0 {
		subject = fmt.Sprint("inode ", o.Inode)
	}
	switch {
	case subject != "" && o.Client != "":
		return fmt.Sprintf("%s, on %s: %s", subject, o.Client, o.Reason)
	case subject != "" || o.Client != "":
		return subject + o.Client + ": " + o.Reason
	}
	return o.Reason
}
