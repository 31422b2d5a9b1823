// SPDX-License-Identifier: GPL-2.0
/*
 * Batches: the I/Os of one direct read, direct write or fsync. A batch ends in work of its own:
 * tidying up takes folio locks, whose holders may be waiting for a strand's receiver.
 */

#include <linux/slab.h>

#include "io.h"

static void free_batch(struct kref *ref)
{
	kfree(container_of(ref, struct plait_batch, ref));
}

static void free_ios(struct plait_batch *batch)
{
	struct plait_io *io, *next;
	unsigned int i;

	list_for_each_entry_safe(io, next, &batch->ios, batch_link) {
		batch->error = batch->error ?: io->error;
		for (i = 0; i < io->count; i++) {
			if (batch->filled_user_pages)
				set_page_dirty_lock(io->pages[i].bv_page);
			put_page(io->pages[i].bv_page);
		}
		kfree(io);
		cond_resched();
	}
}

static void complete_iocb(struct plait_batch *batch)
{
	struct kiocb *iocb = batch->iocb;
	ssize_t result = batch->error ?: (ssize_t)batch->length;

	if (result > 0) {
		iocb->ki_pos += result;
		if (batch->wrote)
			result = generic_write_sync(iocb, result);
	}
	iocb->ki_complete(iocb, result);
}

static void end_batch(struct work_struct *work)
{
	struct plait_batch *batch = container_of(work, struct plait_batch, work);
	struct address_space *mapping = batch->inode->i_mapping;
	struct plait_mount *mount = plait_mount(batch->inode);

	free_ios(batch);
	/* Read-ahead may have cached the old bytes meanwhile. */
	if (batch->wrote && batch->length && mapping->nrpages)
		invalidate_inode_pages2_range(mapping, batch->pos >> PAGE_SHIFT,
					      (batch->pos + batch->length - 1) >> PAGE_SHIFT);
	iput(batch->inode);
	plait_mount_end(mount);
	if (batch->iocb)
		complete_iocb(batch);
	complete(&batch->ended);
	kref_put(&batch->ref, free_batch);
}

/* The caller must go on to plait_batch_wait() or plait_batch_detach(). */
struct plait_batch *plait_batch_new(struct inode *inode)
{
	struct plait_batch *batch = kzalloc(sizeof(*batch), GFP_KERNEL);

	if (!batch)
		return NULL;
	kref_init(&batch->ref);
	plait_mount_begin(plait_mount(inode));
	ihold(inode);
	batch->inode = inode;
	INIT_LIST_HEAD(&batch->ios);
	atomic_set(&batch->pending, 1);
	INIT_WORK(&batch->work, end_batch);
	init_completion(&batch->ended);
	return batch;
}

/* The batch takes over the references to the I/O's pages. */
void plait_batch_submit(struct plait_batch *batch, struct plait_io *io)
{
	io->batch = batch;
	list_add_tail(&io->batch_link, &batch->ios);
	batch->length += io->length;
	atomic_inc(&batch->pending);
	plait_io_submit(io);
}

void plait_batch_put_io(struct plait_batch *batch)
{
	struct plait_mount *mount = plait_mount(batch->inode);

	if (atomic_dec_and_test(&batch->pending))
		queue_work(mount->queues[batch->iocb ? PLAIT_COMPLETIONS : PLAIT_CHORES],
			   &batch->work);
}

/* Leaves the batch to complete an asynchronous call. */
void plait_batch_detach(struct plait_batch *batch, struct kiocb *iocb)
{
	batch->iocb = iocb;
	plait_batch_put_io(batch);
}

int plait_batch_wait(struct plait_batch *batch)
{
	long patience = plait_patience(plait_mount(batch->inode));
	int err;

	kref_get(&batch->ref);
	plait_batch_put_io(batch);
	err = plait_waited(wait_for_completion_killable_timeout(&batch->ended, patience)) ?:
	      batch->error;
	kref_put(&batch->ref, free_batch);
	return err;
}
