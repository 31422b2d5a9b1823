// SPDX-License-Identifier: GPL-2.0
/*
 * The I/Os of a small file, whose bytes are with its inode and so go through the daemon. Once a
 * write has made it move them to the I/O servers, it answers EREMOTE.
 */

#include <linux/sched/mm.h>
#include <linux/slab.h>
#include <linux/uio.h>

#include "io.h"

static int read_small(struct plait_io *io, struct plait_call *call)
{
	struct iov_iter iter;
	int err;

	call->up.op = PLAIT_OP_READSMALL;
	call->patience = io->handle->mount->timeout;
	err = plait_call(io->handle->mount, call);
	if (err)
		return err;
	iov_iter_bvec(&iter, READ, io->pages, io->count, io->length);
	if (call->body_size > io->length ||
	    copy_to_iter(call->body, call->body_size, &iter) != call->body_size)
		err = -EIO;
	iov_iter_zero(iov_iter_count(&iter), &iter);
	kvfree(call->body);
	return err;
}

/* One that no small file could take goes without its bytes. */
static int write_small(struct plait_io *io, struct plait_call *call)
{
	size_t size = io->length > PLAIT_MAX_TEXT ? 0 : io->length;
	char *bytes = kvmalloc(size, GFP_KERNEL);
	struct iov_iter iter;
	int err = -EIO;

	if (!bytes)
		return -ENOMEM;
	call->up.op = PLAIT_OP_WRITESMALL;
	call->up.session = io->session;
	call->up.text_size = size;
	call->text = bytes;
	iov_iter_bvec(&iter, WRITE, io->pages, io->count, io->length);
	if (copy_from_iter_full(bytes, size, &iter))
		err = plait_call_into(io->handle->mount, call, NULL, 0);
	kvfree(bytes);
	if (!err)
		plait_confirm(io, io->pos + io->length, 0,
			      READ_ONCE(plait_inode(io->inode)->truncate_generation));
	return err;
}

static void carry_out(struct work_struct *work)
{
	struct plait_io *io = container_of(work, struct plait_io, small);
	struct plait_inode *pi = plait_inode(io->inode);
	struct plait_call call = {
		.up = { .inode = pi->number, .offset = io->pos, .other = io->length },
	};
	unsigned int flags = memalloc_noio_save();
	bool reads = io->op == PLAIT_WIRE_READ;
	u64 accesses = READ_ONCE(pi->accesses);
	int err = reads ? read_small(io, &call) : write_small(io, &call);

	if (err == -EREMOTE) {
		err = plait_refresh(io->inode, accesses, true);
		if (!err || (err == -ETIMEDOUT && !reads)) {
			plait_io_submit(io);
			goto restore;
		}
	}
	plait_io_put(io, err);
restore:
	memalloc_noio_restore(flags);
}

void plait_small_submit(struct plait_io *io)
{
	INIT_WORK(&io->small, carry_out);
	queue_work(io->handle->mount->queues[PLAIT_RETRIES], &io->small);
}
