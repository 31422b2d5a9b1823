package test

import (
	"fmt"
	"testing"
	"time"

	"github.com/plaitfs/plait/client"
)

// Each cost is the growth of a fresh cluster's process, divided by what was added. Memory is resident, and so includes
// the slack of Go's collector, and leaves out the kernel's sockets.
func BenchmarkUnitCosts(plain *testing.B) {
	b := newBench(plain)
	printTable("What one more costs.", "of", "measured with", "costs", "at")
	for _, measure := range []func(bench){costOfSessions, costOfLeases, costOfHeartbeats, costOfStrands} {
		measure(b)
	}
}

// idleLoad returns the µs of processor time that a node uses in a second, over two renewals of a session.
func (p *plant) idleLoad(node string) float64 {
	start, used := time.Now(), p.processorTime(node)
	time.Sleep(10 * time.Second)
	return float64((p.processorTime(node) - used).Microseconds()) / time.Since(start).Seconds()
}

// crowd connects clients, and has each do some work. They stay until leave.
func (p *plant) crowd(count int, config client.Config, work func(*client.Client) error) (leave func()) {
	clients := make([]*client.Client, count)
	p.perSecond(4, count, func(i int) (err error) {
		if clients[i], err = client.Connect(p.Context(), config); err != nil {
			return err
		}
		return work(clients[i])
	})
	return func() { p.perSecond(callers, count, func(i int) error { return clients[i].Close(p.Context()) }) }
}

func kibibytes(bytes float64) string { return fmt.Sprintf("%.1f KiB", bytes/kib) }

func costOfSessions(b bench) {
	const count = 2000
	p := newPlant(b)
	defer p.down()
	load, memory := p.idleLoad("meta1"), p.memory("meta1", "VmRSS")
	defer p.crowd(count, p.config(), func(c *client.Client) error {
		_, err := c.Stat(p.Context(), "/")
		return err
	})()
	load = p.idleLoad("meta1") - load
	printRow("an idle client", count, kibibytes((p.memory("meta1", "VmRSS")-memory)/count), "the metadata server")
	printRow("an idle client", count, fmt.Sprintf("%.0f µs of CPU a second", load/count), "the metadata server")
}

func costOfLeases(b bench) {
	const clients, dirs = 16, 10
	p := populate(newPlant(b), dirs, filesPerDir)
	defer p.down()
	p.restart("/") // or the leases would fill the garbage of the creates
	leaseAll := func(c *client.Client) error {
		return inParallel(callers, p.size(), func(i int) error {
			dir, name := p.file(i)
			_, err := c.Inodes().Lookup(p.Context(), dir, name)
			return err
		})
	}
	defer p.crowd(1, p.config(), leaseAll)() // which fills the store's cache
	memory := p.memory("meta1", "VmRSS")
	defer p.crowd(clients, p.config(), leaseAll)()
	count := clients * p.size()
	printRow("a lease", count, fmt.Sprintf("%.0f bytes", (p.memory("meta1", "VmRSS")-memory)/float64(count)), "the metadata server")
}

func costOfHeartbeats(b bench) {
	const beatsPerSecond = 4
	p := newPlant(b, "--io", "1")
	defer p.down()
	load := p.idleLoad("meta1")
	p.options = []string{"--io", fmt.Sprint(manyServers)}
	p.must(p.up())
	load = p.idleLoad("meta1") - load
	printRow("a heartbeat", fmt.Sprint(manyServers, " servers"), fmt.Sprintf("%.0f µs of CPU", load/(manyServers-1)/beatsPerSecond), "the metadata server")
}

func costOfStrands(b bench) {
	const clients, count = 64, 64 * client.MaxStrands
	p := newPlant(b, "--io", "1")
	defer p.down()
	defer p.crowd(1, p.config(), func(c *client.Client) error {
		file, err := c.Create(p.Context(), "file")
		if err != nil {
			return err
		}
		if _, err := file.Write(make([]byte, block)); err != nil {
			return err
		}
		return file.Close()
	})()
	config, memory := p.config(), p.memory("io1", "VmRSS")
	config.Strands, config.Policy = client.MaxStrands, client.TtoM
	defer p.crowd(clients, config, func(c *client.Client) error {
		file, err := c.Open(p.Context(), "file")
		for i := 0; i < config.Strands && err == nil; i++ { // so that each has carried a request
			_, err = file.ReadAt(make([]byte, block), 0)
		}
		if dialled := len(c.StrandStats()); err == nil && dialled != config.Strands {
			return fmt.Errorf("%d strands were dialled, want %d", dialled, config.Strands)
		}
		return err
	})()
	printRow("an idle strand", count, kibibytes((p.memory("io1", "VmRSS")-memory)/count), "an I/O server")
}

func BenchmarkUnitHugeDirectory(plain *testing.B) {
	const files = 100_000
	b := newBench(plain)
	spread, huge := populate(newPlant(b), files/filesPerDir, filesPerDir), populate(newPlant(b), 1, files)
	printTable(fmt.Sprintf("%d files. Medians of %d windows, and the quartiles of the share.", files, windows),
		"", fmt.Sprint("in directories of ", filesPerDir), "in one directory", "share")
	compareWindows("creates a second", spread, huge, func(p *population) float64 { return p.createWindow(2000) })
	compareWindows("stats a second", spread, huge, func(p *population) float64 { return p.statWindow(5000) })
	compareWindows("names listed a second", spread, huge, (*population).listWindow)
}
