// SPDX-License-Identifier: GPL-2.0
/* Direct I/O, between the caller's pages and the sockets. It asks for no alignment. */

#include <linux/uio.h>

#include "io.h"

#define PAGES_AT_ONCE 16

/* Fills an I/O with the caller's next pages. */
static int take_pages(struct plait_io *io, struct iov_iter *iter)
{
	struct page *pages[PAGES_AT_ONCE];

	while (iov_iter_count(iter) && plait_io_room(io)) {
		unsigned int i, most = min_t(unsigned int, PAGES_AT_ONCE, io->capacity - io->count);
		size_t offset;
		ssize_t left = iov_iter_get_pages2(iter, pages, plait_io_room(io), most, &offset);

		if (left <= 0)
			return left ?: -EFAULT;
		for (i = 0; left; i++, offset = 0) {
			size_t length = min_t(size_t, left, PAGE_SIZE - offset);

			plait_io_add(io, pages[i], offset, length);
			left -= length;
		}
	}
	return 0;
}

static void write_done(struct plait_io *io)
{
	if (io->length && !io->error)
		plait_extend(io->inode, io->pos + io->length);
}

/* Sends all of a call's requests, and waits for none. */
struct plait_batch *plait_direct_start(struct kiocb *iocb, struct iov_iter *iter)
{
	struct inode *inode = file_inode(iocb->ki_filp);
	loff_t last = iocb->ki_pos + iov_iter_count(iter) - 1;
	bool writing = iov_iter_rw(iter) == WRITE;
	struct plait_batch *batch;
	int err = 0;

	if (filemap_range_needs_writeback(inode->i_mapping, iocb->ki_pos, last))
		err = plait_write_back(inode, iocb->ki_pos, last);
	if (err)
		return ERR_PTR(err);
	batch = plait_batch_new(inode);
	if (!batch)
		return ERR_PTR(-ENOMEM);
	batch->pos = iocb->ki_pos;
	batch->wrote = writing;
	batch->filled_user_pages = !writing && user_backed_iter(iter);

	while (!err && iov_iter_count(iter)) {
		unsigned int pages = iov_iter_npages(iter, PLAIT_IO_PAGES + 1) ?: 1;
		struct plait_io *io = plait_io_draft(inode, iocb->ki_filp->private_data,
						     writing ? PLAIT_WIRE_WRITE : PLAIT_WIRE_READ,
						     batch->pos + batch->length, pages);

		io->done = writing ? write_done : NULL;
		err = take_pages(io, iter);
		plait_io_begin(io);
		plait_batch_submit(batch, io);
	}
	/* A bad address further on only makes the call short. */
	if (!batch->length)
		batch->error = err;
	return batch;
}

/* Returns the result of the call, or -EIOCBQUEUED if it is to come later. */
ssize_t plait_direct_finish(struct plait_batch *batch, struct kiocb *iocb, struct iov_iter *iter)
{
	size_t length;
	int err;

	if (IS_ERR(batch))
		return PTR_ERR(batch);
	/* The next append needs the size that this one leaves. */
	if (!is_sync_kiocb(iocb) && !(batch->wrote && iocb->ki_flags & IOCB_APPEND)) {
		plait_batch_detach(batch, iocb);
		return -EIOCBQUEUED;
	}
	length = batch->length;
	err = plait_batch_wait(batch);
	if (err == -EINTR && iov_iter_rw(iter) == WRITE)
		plait_abandon_writes(file_inode(iocb->ki_filp));
	if (err) {
		iov_iter_revert(iter, length);
		return err;
	}
	iocb->ki_pos += length;
	return length;
}
