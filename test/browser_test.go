package test

import (
	"bufio"
	"encoding/json"
	"errors"
	"os"
	"testing"
)

// browser is a headless Chromium with one tab, driven through its debugging pipe.
type browser struct {
	t        *testing.T
	commands *os.File
	replies  *bufio.Reader
	tab      string
	last     int
}

type object = map[string]any

func newBrowser(t *testing.T) *browser {
	needTool(t, "chromium")
	theirCommands, commands, err := os.Pipe()
	must(t, err)
	replies, theirReplies, err := os.Pipe()
	must(t, err)
	chromium := command(t, "chromium", "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
		"--disable-component-update", "--disable-sync", "--hide-scrollbars", "--remote-debugging-pipe", "--user-data-dir="+t.TempDir())
	if os.Geteuid() == 0 {
		chromium.Args = append(chromium.Args, "--no-sandbox")
	}
	chromium.ExtraFiles = []*os.File{theirCommands, theirReplies}
	must(t, errors.Join(chromium.Start(), theirCommands.Close(), theirReplies.Close()))
	t.Cleanup(func() { _, _, _ = commands.Close(), chromium.Wait(), replies.Close() }) // it ends with its pipe
	b := &browser{t: t, commands: commands, replies: bufio.NewReader(replies)}
	b.tab = b.call("Target.attachToTarget", object{"targetId": b.call("Target.createTarget", object{"url": "about:blank"})["targetId"], "flatten": true})["sessionId"].(string)
	return b
}

func (b *browser) call(method string, params object) object {
	b.last++
	request := object{"id": b.last, "method": method, "params": params}
	if b.tab != "" {
		request["sessionId"] = b.tab
	}
	text, err := json.Marshal(request)
	must(b.t, errors.Join(err, failure(b.commands.Write(append(text, 0)))))
	for {
		var reply struct {
			ID            int
			Result, Error object
		}
		text, err := b.replies.ReadBytes(0)
		must(b.t, err)
		must(b.t, json.Unmarshal(text[:len(text)-1], &reply))
		if reply.ID == b.last && reply.Error != nil && method != "Runtime.evaluate" { // which fails while a page loads
			b.t.Fatalf("%s: %v", method, reply.Error)
		} else if reply.ID == b.last {
			return reply.Result
		}
	}
}

// evaluate returns "" if the expression fails.
func (b *browser) evaluate(expression string) string {
	result, _ := b.call("Runtime.evaluate", object{"expression": "String(" + expression + ")"})["result"].(object)
	text, _ := result["value"].(string)
	return text
}
