package test

import (
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

func TestServersRefuseADirectoryThatIsNotWhatTheyLeft(t *testing.T) {
	c := newCluster(t, "--copies", "2")
	node := func(parts ...string) string { return filepath.Join(append([]string{c.state}, parts...)...) }
	resume := suspend(t, c.pid(t, "io1"))
	command(t, "cp", "-a", node("io1"), c.root+"/old").succeeds(t) // as a snapshot of its disk would
	resume()
	c.fill(t, 1, 3*mib)
	c.run(t, "scrub").succeeds(t) // by the end of which heartbeats have told of that
	c.kill(t, "io1")
	c.kill(t, "io2")
	serve := func(dir string) *process { return c.run(t, "serve", "--role", "io", "--name", "io1", "--dir", dir) }

	unmounted := c.newDir(t)
	serve(unmounted).fails(t, "mount its disk")
	wantEqual(t, "what was made where a disk belongs", names(t, unmounted), "pid")
	serve(node("io2")).fails(t, "which disk is mounted where")
	for range 3 {
		serve(c.root+"/old").fails(t, "old or incomplete copy")
	}
	for _, part := range []string{"data", "catalog"} {
		must(t, os.Rename(node("io1", part), c.root+"/aside"))
		serve(node("io1")).fails(t, part+" is missing or empty")
		must(t, os.Rename(c.root+"/aside", node("io1", part)))
	}
	swap := func() {
		must(t, unix.Renameat2(unix.AT_FDCWD, node("io1", "data"), unix.AT_FDCWD, node("io2", "data"), unix.RENAME_EXCHANGE))
	}
	swap()
	serve(node("io1")).fails(t, "belongs to another node")
	swap()

	foreign := filepath.Join(c.root, "foreign")
	plait(t, "up", c.newDir(t), "--io", "1", "--state", foreign).succeeds(t)
	plait(t, "down", "--state", foreign).succeeds(t)
	serve(foreign+"/io1").fails(t, "another file system")

	c.up(t)
	c.awaitHealth(t)
	c.wantFilled(t, 1, 3*mib)
}

// smallDisk mounts a file system of that size for a node that has yet to start.
func (c *cluster) smallDisk(t *testing.T, node string, size int) {
	dir := filepath.Join(c.state, node)
	must(t, os.Mkdir(dir, 0o700))
	image := filepath.Join(c.root, node+".img")
	must(t, errors.Join(os.WriteFile(image, nil, 0o600), os.Truncate(image, int64(size))))
	command(t, "mkfs.ext4", "-q", "-m0", "-b4096", image).succeeds(t)
	command(t, "mount", "-o", "loop", image, dir).succeeds(t)
}

// submitWrite writes 4 MiB with io_submit(2).
func submitWrite(t *testing.T, f *os.File, offset int64) error {
	type iocb struct {
		_                    [2]uint64
		opcode, _            uint16
		fd                   uint32
		buffer               *byte
		length, offset, _, _ uint64
	}
	var ring uintptr
	var event struct{ _, _, result, _ int64 }
	data := make([]byte, 4*mib)
	block := &iocb{opcode: 1, fd: uint32(f.Fd()), buffer: &data[0], length: uint64(len(data)), offset: uint64(offset)}
	_, _, errno := unix.Syscall(unix.SYS_IO_SETUP, 1, uintptr(unsafe.Pointer(&ring)), 0)
	wantEqual(t, "io_setup", errno, 0)
	_, _, errno = unix.Syscall(unix.SYS_IO_SUBMIT, ring, 1, uintptr(unsafe.Pointer(&block)))
	wantEqual(t, "io_submit", errno, 0)
	for errno = unix.EINTR; errno == unix.EINTR; {
		_, _, errno = unix.Syscall6(unix.SYS_IO_GETEVENTS, ring, 1, 1, uintptr(unsafe.Pointer(&event)), 0, 0)
	}
	_, _, _ = unix.Syscall(unix.SYS_IO_DESTROY, ring, 0, 0)
	runtime.KeepAlive(block)
	return unix.Errno(-min(event.result, 0))
}

func TestServersThatAreFullRefuseWritesAndServeAllElse(t *testing.T) {
	needTool(t, "mkfs.ext4")
	need(t, "loop devices", loopDevices())
	c := newCluster(t, "--io", "1")
	c.smallDisk(t, "io2", 128*mib)
	c.options = []string{"--io", "2", "--copies", "2"}
	c.up(t)
	stale := openFile(t, c.mount(t)+"/kept", os.O_RDWR|os.O_CREATE|unix.O_DIRECT)
	writeNoise(t, c.dir+"/kept", 1, 2*mib)

	reserved := openFile(t, c.dir+"/reserved", os.O_RDWR|os.O_CREATE)
	before := c.stored(t, "io1")
	wantError(t, "a fallocate that fits on one server alone", unix.Fallocate(int(reserved.Fd()), 0, 0, 256*mib), unix.ENOSPC)
	if gained := c.stored(t, "io1") - before; gained > 2*mib || lstat(t, reserved.Name()).Blocks != 0 {
		t.Errorf("the failed fallocate keeps %d bytes", gained)
	}
	must(t, reserved.Close())

	command(t, "dd", "if=/dev/zero", "of="+c.dir+"/filler", "bs=1M", "count=1000").fails(t, "No space left")
	if size := lstat(t, c.dir+"/filler").Size; size > 200*mib {
		t.Errorf("the writer was stopped only after %d bytes", size)
	}
	wantError(t, "an asynchronous direct write", submitWrite(t, stale, 8*mib), unix.ENOSPC)
	wantNoise(t, c.mount(t)+"/kept", 1, 2*mib) // which FUSE has the kernel cut after that, to the size that it last saw
	must(t, stale.Truncate(mib))
	if err := stale.Close(); !errors.Is(err, unix.ENOSPC) { // which FUSE reports again
		must(t, err)
	}
	wantEqual(t, "the size after a truncation that was meant", lstat(t, c.dir+"/kept").Size, mib)
	must(t, os.Remove(c.dir+"/filler"))
	eventually(t, "the room is back", func() bool { return c.status(t).Servers[1].AvailableBytes > 32*mib })
	writeNoise(t, c.dir+"/new", 2, 8*mib)
	c.awaitHealth(t)
}
