// SPDX-License-Identifier: GPL-2.0
/* Writes. One that covers part of a page never reads the rest. */

#include <linux/uio.h>
#include <linux/writeback.h>

#include "io.h"

/* A sequential writer's bytes leave in runs of this size, and it stays this many I/Os ahead. */
#define RUN_SIZE	SZ_1M
#define IOS_BEHIND	128
/* A recall waits for a file's dirty folios, which the kernel would let fill a fifth of memory. */
#define MAX_DIRTY	(SZ_16M / PAGE_SIZE)
/* What is written under one use of the lease, so that no other client's append comes between. */
#define ROUND_SIZE	SZ_4M

static struct folio *lock_folio_at(struct address_space *mapping, loff_t pos)
{
	for (;;) {
		/* FGP_FOR_MMAP leaves the folio unlocked, so that the wait can be killable. */
		struct folio *folio = __filemap_get_folio(mapping, pos >> PAGE_SHIFT,
							  FGP_CREAT | FGP_FOR_MMAP | FGP_WRITE,
							  mapping_gfp_mask(mapping));

		if (IS_ERR_OR_NULL(folio))
			return ERR_PTR(-ENOMEM);
		if (folio_lock_killable(folio)) {
			folio_put(folio);
			return ERR_PTR(-EINTR);
		}
		if (folio->mapping == mapping)
			return folio;
		folio_unlock(folio);
		folio_put(folio);
	}
}

/* Returns how many bytes it copied, which is 0 if the source has to be faulted in again. */
static ssize_t write_folio(struct file *file, struct folio *folio, struct iov_iter *from,
			   size_t offset, size_t length)
{
	struct inode *inode = folio->mapping->host;
	int err = plait_prepare_dirty(folio, offset, offset + length);
	size_t copied;

	if (err)
		return err;
	if (!folio_test_uptodate(folio) && length < PAGE_SIZE &&
	    folio_pos(folio) >= i_size_read(inode)) {
		folio_zero_segment(folio, 0, PAGE_SIZE);
		folio_mark_uptodate(folio);
	}
	if (mapping_writably_mapped(folio->mapping))
		flush_dcache_folio(folio);
	copied = copy_page_from_iter_atomic(&folio->page, offset, length, from);
	flush_dcache_folio(folio);
	if (copied == PAGE_SIZE)
		folio_mark_uptodate(folio);
	/* A short copy may stop before the dirty bytes that the whole would have joined. */
	if (copied && copied < length) {
		err = plait_prepare_dirty(folio, offset, offset + copied);
		if (err) {
			iov_iter_revert(from, copied);
			return err;
		}
	}
	if (copied) {
		plait_mark_dirty(file, folio, offset, offset + copied);
		plait_extend(inode, folio_pos(folio) + offset + copied);
	}
	return copied;
}

/* Starts the writeback of a stream, or of many scattered writes, ahead of the flusher. */
static int write_behind(struct file *file, loff_t pos, size_t length)
{
	struct plait_handle *handle = file->private_data;
	loff_t start, end;

	if (pos != handle->run_end)
		handle->run_start = pos;
	handle->run_end = pos + length;
	start = handle->run_start;
	end = round_down(handle->run_end, PLAIT_IO_SIZE);
	if (end - start >= RUN_SIZE) {
		handle->run_start = end;
		filemap_fdatawrite_range(file->f_mapping, start, end - 1);
	} else if (atomic_long_read(&plait_inode(file_inode(file))->dirty) >= MAX_DIRTY) {
		filemap_fdatawrite(file->f_mapping);
	} else {
		return 0;
	}
	return plait_wait_writes(file_inode(file), IOS_BEHIND);
}

static ssize_t write_page(struct kiocb *iocb, struct iov_iter *from)
{
	size_t offset = offset_in_page(iocb->ki_pos);
	size_t length = min_t(size_t, PAGE_SIZE - offset, iov_iter_count(from));
	struct folio *folio;
	ssize_t copied;

	if (fatal_signal_pending(current))
		return -EINTR;
	folio = lock_folio_at(iocb->ki_filp->f_mapping, iocb->ki_pos);
	if (IS_ERR(folio))
		return PTR_ERR(folio);
	copied = write_folio(iocb->ki_filp, folio, from, offset, length);
	folio_unlock(folio);
	folio_put(folio);
	return copied;
}

/* Returns how many bytes it wrote, which is 0 if the source has to be faulted in again. */
static ssize_t write_round(struct kiocb *iocb, struct iov_iter *from)
{
	ssize_t copied = 0, done = 0, most = generic_write_checks(iocb, from);
	int err = 0;

	if (most <= 0)
		return most ?: -EFBIG;
	most = min_t(ssize_t, most, ROUND_SIZE);
	plait_note_write(file_inode(iocb->ki_filp), iocb->ki_pos, most);
	while (!err && done < most) {
		copied = write_page(iocb, from);
		if (copied <= 0)
			break;
		err = write_behind(iocb->ki_filp, iocb->ki_pos, copied);
		iocb->ki_pos += copied;
		done += copied;
		balance_dirty_pages_ratelimited(iocb->ki_filp->f_mapping);
		cond_resched();
	}
	return done ?: copied;
}

/* Stops short, and says so, if other clients write the file too. */
static ssize_t write_cached(struct kiocb *iocb, struct iov_iter *from, enum plait_need need,
			    bool *shared)
{
	struct inode *inode = file_inode(iocb->ki_filp);
	ssize_t result = 0, done = 0;

	while (result >= 0 && !*shared && iov_iter_count(from)) {
		size_t window = min_t(size_t, iov_iter_count(from), ROUND_SIZE);
		int lease = -EFAULT;

		/* A fault takes a use of its own, and perhaps the very folio that is written. */
		if (fault_in_iov_iter_readable(from, window) < window)
			lease = plait_use_file(iocb->ki_filp, need);
		if (lease < 0)
			return done ?: lease;
		*shared = lease != PLAIT_ALONE;
		result = *shared ? 0 : write_round(iocb, from);
		/* Not past the cache: a store through a mapping would bring the old bytes back. */
		if (result > 0 && READ_ONCE(plait_inode(inode)->through))
			plait_write_back(inode, iocb->ki_pos - result, iocb->ki_pos - 1);
		plait_use_end(inode);
		done += max_t(ssize_t, result, 0);
	}
	return done ?: result;
}

/* It lets go of i_rwsem once its requests are sent, unless it appends. */
static ssize_t write_direct(struct kiocb *iocb, struct iov_iter *from, enum plait_need need)
{
	struct inode *inode = file_inode(iocb->ki_filp);
	bool appends = iocb->ki_flags & IOCB_APPEND;
	struct plait_batch *batch = NULL;
	struct plait_pinned pinned;
	ssize_t result = plait_pin(&pinned, from);

	if (result) {
		inode_unlock(inode);
		return result;
	}
	result = plait_use_file(iocb->ki_filp, need);
	if (result > 0) {
		result = generic_write_checks(iocb, pinned.iter);
		if (result > 0) {
			plait_note_write(inode, iocb->ki_pos, result);
			batch = plait_direct_start(iocb, &pinned);
		}
		plait_use_end(inode);
	}
	if (!appends)
		inode_unlock(inode);
	if (batch)
		result = plait_direct_finish(batch, iocb, &pinned);
	if (appends)
		inode_unlock(inode);
	return plait_unpin(&pinned, result);
}

/* It is entered with i_rwsem, and lets go of it. */
static ssize_t write_locked(struct kiocb *iocb, struct iov_iter *from)
{
	bool alone = iocb->ki_flags & IOCB_APPEND || iov_iter_is_kvec(from);
	enum plait_need need = alone ? PLAIT_NEED_ALONE : PLAIT_NEED_WRITE;
	struct inode *inode = file_inode(iocb->ki_filp);
	bool direct = plait_is_direct(iocb, from);
	ssize_t rest, done;

	/* A writer whose bytes find no room is stopped now, and not only at its close. */
	done = plait_hear_failure(iocb->ki_filp) ?: plait_wait_abandoned(inode) ?:
	       plait_know(inode) ?: file_remove_privs(iocb->ki_filp);
	if (!done && !direct)
		done = write_cached(iocb, from, need, &direct);
	if (done < 0 || !direct) {
		inode_unlock(inode);
		return done;
	}
	rest = write_direct(iocb, from, need);
	return rest > 0 ? done + rest : done ?: rest;
}

/* No lock or lease is held meanwhile. The queue is only for speed, so no write fails for it. */
static int await_turn(struct plait_handle *handle, size_t length)
{
	struct plait_call call = {
		.up = { .op = PLAIT_OP_TURN, .handle = handle->id, .offset = length },
	};
	u32 valid_ms;
	int err;

	err = plait_call_into(handle->mount, &call, &valid_ms, sizeof(valid_ms));
	if (!err)
		WRITE_ONCE(handle->turn_ends, ktime_get_ns() + (u64)valid_ms * NSEC_PER_MSEC);
	return err == -EINTR ? err : 0;
}

ssize_t plait_write_iter(struct kiocb *iocb, struct iov_iter *from)
{
	struct inode *inode = file_inode(iocb->ki_filp);
	struct plait_handle *handle = iocb->ki_filp->private_data;
	struct plait_mount *mount = plait_mount(inode);
	u64 start = ktime_get_ns();
	ssize_t result;

	if (!iov_iter_count(from))
		return 0;
	if (handle->queued && start >= READ_ONCE(handle->turn_ends) &&
	    await_turn(handle, iov_iter_count(from)))
		return -EINTR;
	if (down_write_killable(&inode->i_rwsem))
		return -EINTR;
	result = write_locked(iocb, from);
	if (result > 0)
		result = generic_write_sync(iocb, result);
	return plait_count(mount, PLAIT_OP_WRITE, start, result);
}
