package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
)

const detachTimeout = 2 * time.Second

// Config says which cluster to connect to, and how.
type Config struct {
	// File is the cluster's plait.toml. It defaults to $PLAIT_CONFIG, then to /etc/plait/plait.toml.
	File string
	// Meta replaces the file's addresses of metadata servers.
	Meta []string
	// Root is the directory that the client sees as "/", below any that its key is confined to. One in a snapshot keeps that from being deleted.
	Root string
	// Strands is the number of connections to each I/O server. Zero stands for DefaultStrands.
	Strands int
	Policy  Policy
	// Networks keeps strands to the servers' addresses in them. By default they spread over all that share a subnet with this machine.
	Networks []netip.Prefix
	// FirstCopies has each datafile read from one copy, and not split over all by their speed.
	FirstCopies bool
	// Encrypt has file data travel inside TLS, to the servers and between them.
	Encrypt bool
	// Name is what administrators are told when the client is in a snapshot's way. It defaults to the program's.
	// The host and the process are added.
	Name string
	// Journal begins the path of a local file. With one, changes of names and attributes return before they are durable, and small
	// files are kept with their inodes. If the process dies, the next client with the same Journal sends what was left.
	Journal string
	// DirSync has those changes wait for the metadata servers' disks all the same.
	DirSync bool
	// Log is told of outages and of lost writes. By default nobody is.
	Log *slog.Logger
	// Inherit has the client carry on a session, and not begin one. [Inodes.Serve] must follow.
	Inherit *Inheritance
}

// Client is a session with a cluster.
type Client struct {
	config    Config
	key       *keys.Key
	root      uint64
	session   *session
	servers   *servers
	queue     queue
	buffered  *semaphore.Weighted // bytes written and not yet confirmed
	stridden  *semaphore.Weighted // bytes read ahead
	pathOpens atomic.Uint32       // stands in for a thread's id, which a goroutine does not have

	lifetime   context.Context
	stop       context.CancelFunc
	background sync.WaitGroup
}

// Connect begins a session. Unlike later calls, it fails at once if no metadata server answers.
func Connect(ctx context.Context, config Config) (*Client, error) {
	config.Strands = cmp.Or(config.Strands, DefaultStrands())
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	if config.Strands < 1 || config.Strands > MaxStrands {
		return nil, wire.Errorf(syscall.EINVAL, "%d strands: use 1 to %d", config.Strands, MaxStrands)
	}
	if _, err := ParsePolicy(config.Policy.String()); err != nil {
		return nil, err
	}
	key, err := config.load()
	if err != nil {
		return nil, err
	}
	c := &Client{config: config, key: key, root: cmp.Or(key.Limits().GetRoot(), wire.RootInode), buffered: semaphore.NewWeighted(maxBuffered), stridden: semaphore.NewWeighted(maxStridden)}
	c.lifetime, c.stop = context.WithCancel(context.Background())
	c.session = newSession(c, key)
	if config.Inherit != nil {
		c.inherit(config.Inherit)
		c.config.Inherit = nil
	}
	c.servers = newServers(c, key)
	if err := c.session.openJournal(ctx); err != nil {
		c.shutDown()
		return nil, err
	}
	if err := c.session.open(ctx); err != nil {
		c.shutDown()
		return nil, config.unreachable(err)
	}
	c.session.mu.Lock()
	c.session.attachments[0].serve()
	c.session.mu.Unlock()
	relax := func() { c.every(sweepInterval, c.session.relax) }
	keepKey := func() { rpc.KeepKey(c.lifetime, c.session.link, key, config.Log) }
	for _, chore := range []func(){keepKey, c.session.shed, c.session.sendBacklog, relax, c.sweep, c.syncOld, c.servers.watch} {
		c.background.Go(chore)
	}
	if config.Inherit == nil {
		err = c.servers.checkNetworks(ctx)
	}
	if err := cmp.Or(err, c.enterRoot(ctx)); err != nil {
		return nil, errors.Join(err, c.Close(ctx))
	}
	return c, nil
}

func (config *Config) unreachable(err error) error {
	if errors.Is(err, wire.Refused) {
		return err
	}
	return fmt.Errorf("cannot reach the metadata server at %s: %w; check that it runs, and its address", strings.Join(config.Meta, ", "), err)
}

// load fills in the addresses from the settings, and returns the key.
func (config *Config) load() (*keys.Key, error) {
	file, err := settings.Load(config.File)
	if err != nil {
		return nil, err
	}
	if len(config.Meta) == 0 {
		config.Meta = file.Meta
	}
	if config.Meta, err = settings.Addresses(config.Meta); err != nil {
		return nil, err
	}
	if unix.Access(file.ClientKey, unix.R_OK) != nil { // a server's machine needs no second key
		if key, err := keys.Load(file.ServerKey); err == nil {
			return key, nil
		}
	}
	return keys.Load(file.ClientKey)
}

func (c *Client) enterRoot(ctx context.Context) error {
	if limits := c.key.Limits(); limits.GetRoot() != 0 {
		if _, err := c.Inodes().GetAttr(ctx, c.root); err != nil {
			return fmt.Errorf("cannot use %q, to which this host's key is confined: %w; if it was removed, run `plait join` with a new token", limits.RootPath, err)
		}
	}
	if strings.Trim(c.config.Root, "/") == "" {
		return nil
	}
	root, err := c.resolve(ctx, c.config.Root, follow)
	if err == nil && !root.isDir() {
		err = syscall.ENOTDIR
	}
	if err != nil {
		return fmt.Errorf("cannot use %q of the file system as the root: %w; name a directory that exists", c.config.Root, err)
	}
	c.root = root.Inode
	return c.Inodes().KeepSnapshot(ctx, c.root)
}

// Config returns the client's configuration, with the defaults filled in.
func (c *Client) Config() Config { return c.config }

// Credential is what a host's key allows.
type Credential struct {
	Host       string
	Expires    time.Time // unless it is renewed
	ReadOnly   bool
	SquashRoot bool
	Confined   bool
}

// Credential describes the client's key.
func (c *Client) Credential() Credential {
	limits := c.key.Limits()
	return Credential{c.key.Credential().Name, c.key.Expires(), limits.GetReadOnly(), limits.GetSquashRoot(), limits.GetRoot() != 0}
}

// MetadataRequests counts what the client has asked of the metadata server, apart from keeping its session.
func (c *Client) MetadataRequests() uint64 { return c.session.requests.Load() }

// Sync does what [File.Sync] does, for all that this client has written, to closed files too.
func (c *Client) Sync(ctx context.Context) error {
	return cmp.Or(c.session.syncNames(ctx), forEach(c.allFiles(), func(file *openFile) error {
		return cmp.Or(file.commit(ctx), file.syncWritten(ctx), file.unreportedFailure())
	}), c.session.flushAll(ctx))
}

// Close flushes every file, within ctx, and ends the session. Calls that still wait fail with net.ErrClosed.
func (c *Client) Close(ctx context.Context) error {
	if c.lifetime.Err() != nil {
		return net.ErrClosed
	}
	err := forEach(c.allFiles(), func(file *openFile) error { return cmp.Or(file.commit(ctx), file.unreportedFailure()) })
	err = cmp.Or(err, c.session.flushAll(ctx))
	clean := err == nil && !slices.ContainsFunc(c.allFiles(), (*openFile).uncommitted)
	c.stop()
	c.servers.pool.Close()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), detachTimeout)
	defer cancel()
	c.session.detach(ctx, clean)
	c.shutDown()
	return err
}

func (c *Client) shutDown() {
	c.session.mu.Lock()
	c.stop()
	c.session.mu.Unlock()
	c.session.leaders.Close()
	c.servers.pool.Close()
	c.background.Wait()
	if err := c.session.closeJournal(); err != nil {
		c.config.Log.Warn("cannot close the journal", "error", err)
	}
}

// Live reports whether the metadata servers have renewed the session in time. Otherwise calls wait until they do.
func (c *Client) Live() bool {
	c.session.mu.Lock()
	defer c.session.mu.Unlock()
	return c.session.live()
}
