// SPDX-License-Identifier: GPL-2.0
/*
 * I/Os. Each is on a list of its inode from birth to end, so that a task can wait for those that
 * came before it, and be killed meanwhile. The page cache's own waits allow no such thing.
 */

#include <linux/log2.h>
#include <linux/slab.h>

#include "io.h"

/* Returns an I/O that nobody waits for until plait_io_begin(). */
struct plait_io *plait_io_draft(struct inode *inode, struct plait_handle *handle,
				enum plait_wire_op op, loff_t pos, unsigned int capacity)
{
	struct plait_io *io = kzalloc(struct_size(io, pages, capacity), GFP_NOFS | __GFP_NOFAIL);

	io->inode = inode;
	io->handle = plait_handle_get(handle);
	io->op = op;
	io->pos = pos;
	io->capacity = capacity;
	atomic_set(&io->pending, 1);
	plait_mount_begin(handle->mount);
	return io;
}

/* Returns false if the I/O is to fill the cache, and no lease would cover what it read. */
bool plait_io_begin(struct plait_io *io, bool fills_cache)
{
	struct plait_inode *pi = plait_inode(io->inode);
	bool covered;

	io->begun = jiffies;
	spin_lock(&pi->lock);
	covered = !fills_cache || (plait_caches(pi->lease) && pi->recall != PLAIT_PURGING);
	io->session = pi->write_session;
	io->ticket = ++pi->tickets;
	list_add_tail(&io->link, io->op == PLAIT_WIRE_READ ? &pi->reads : &pi->writes);
	spin_unlock(&pi->lock);
	return covered;
}

/* Returns an I/O with room for capacity pages, which must be submitted even if it stays empty. */
struct plait_io *plait_io_new(struct inode *inode, struct plait_handle *handle,
			      enum plait_wire_op op, loff_t pos, unsigned int capacity)
{
	struct plait_io *io = plait_io_draft(inode, handle, op, pos, capacity);

	plait_io_begin(io, false);
	return io;
}

/* How many more bytes an I/O can take. */
size_t plait_io_room(const struct plait_io *io)
{
	if (io->count == io->capacity)
		return 0;
	return PLAIT_IO_SIZE - (io->pos & (PLAIT_IO_SIZE - 1)) - io->length;
}

void plait_io_add(struct plait_io *io, struct page *page, size_t offset, size_t length)
{
	io->pages[io->count++] = (struct bio_vec){
		.bv_page = page, .bv_offset = offset, .bv_len = length,
	};
	io->length += length;
}

void plait_io_submit(struct plait_io *io)
{
	struct plait_inode *pi = plait_inode(io->inode);
	unsigned int shift, width;
	size_t skip, length;

	/* Once a file has stripes, they do not change while it is open. */
	spin_lock(&pi->lock);
	width = pi->access.width;
	shift = width ? ilog2(pi->access.stripe_size) : 0;
	spin_unlock(&pi->lock);
	if (!width && io->length) {
		plait_small_submit(io);
		return;
	}
	for (skip = 0; skip < io->length; skip += length) {
		u64 pos = io->pos + skip;
		u64 within = pos & (BIT_ULL(shift) - 1);
		u64 round = pos >> shift;
		unsigned int datafile = do_div(round, width);
		u64 offset = (round << shift) + within;

		length = min_t(u64, io->length - skip, BIT_ULL(shift) - within);
		if (io->op == PLAIT_WIRE_READ)
			length = min(length, plait_run_length(io->inode, datafile, offset));
		plait_request_start(io, datafile, offset, skip, length);
	}
	plait_io_put(io, 0);
}

/* Ends one request's share in an I/O. The first error stands for them all. */
void plait_io_put(struct plait_io *io, int error)
{
	struct plait_inode *pi = plait_inode(io->inode);
	struct plait_mount *mount = io->handle->mount;
	struct plait_batch *batch = io->batch;

	if (error)
		cmpxchg(&io->error, 0, error);
	if (!atomic_dec_and_test(&io->pending))
		return;
	if (io->done)
		io->done(io);
	plait_handle_put(io->handle);

	spin_lock(&pi->lock);
	list_del(&io->link);
	wake_up_all(&pi->wait);
	spin_unlock(&pi->lock);

	if (batch)
		plait_batch_put_io(batch);
	else
		kfree(io);
	plait_mount_end(mount);
}

static bool ended_up_to(struct plait_inode *pi, struct list_head *ios, u64 ticket)
{
	struct plait_io *oldest;
	bool ended;

	spin_lock(&pi->lock);
	oldest = list_first_entry_or_null(ios, struct plait_io, link);
	ended = !oldest || oldest->ticket > ticket;
	spin_unlock(&pi->lock);
	return ended;
}

static int wait_up_to(struct plait_inode *pi, struct list_head *ios, u64 ticket)
{
	return plait_waited(wait_event_killable_timeout(pi->wait, ended_up_to(pi, ios, ticket),
							plait_patience(plait_mount(&pi->vfs))));
}

static int wait_for(struct plait_inode *pi, struct list_head *ios, unsigned int newest_spared)
{
	u64 ticket;

	spin_lock(&pi->lock);
	ticket = pi->tickets - min_t(u64, pi->tickets, newest_spared);
	spin_unlock(&pi->lock);
	return wait_up_to(pi, ios, ticket);
}

int plait_wait_reads(struct inode *inode)
{
	return wait_for(plait_inode(inode), &plait_inode(inode)->reads, 0);
}

int plait_wait_writes(struct inode *inode, unsigned int newest_spared)
{
	return wait_for(plait_inode(inode), &plait_inode(inode)->writes, newest_spared);
}

/* A direct write goes on when its caller is killed, and must not land on a later write. */
void plait_abandon_writes(struct inode *inode)
{
	struct plait_inode *pi = plait_inode(inode);

	spin_lock(&pi->lock);
	pi->abandoned = pi->tickets;
	spin_unlock(&pi->lock);
}

int plait_wait_abandoned(struct inode *inode)
{
	struct plait_inode *pi = plait_inode(inode);
	u64 ticket;

	spin_lock(&pi->lock);
	ticket = pi->abandoned;
	spin_unlock(&pi->lock);
	return wait_up_to(pi, &pi->writes, ticket);
}

/* For eviction: an I/O touches its inode for a moment after it has let go of its folios. */
void plait_wait_idle(struct inode *inode)
{
	struct plait_inode *pi = plait_inode(inode);

	wait_event(pi->wait, ended_up_to(pi, &pi->reads, U64_MAX) &&
		   ended_up_to(pi, &pi->writes, U64_MAX));
}
