// SPDX-License-Identifier: GPL-2.0
/* Writes. One that covers part of a page never reads the rest. */

#include <linux/uio.h>
#include <linux/writeback.h>

#include "io.h"

/* A sequential writer's bytes leave in runs of this size, and it stays this many I/Os ahead. */
#define RUN_SIZE	SZ_1M
#define IOS_BEHIND	128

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

/* Starts the writeback of a stream without waiting for the flusher. */
static int write_behind(struct file *file, loff_t pos, size_t length)
{
	struct plait_handle *handle = file->private_data;
	loff_t start, end;

	if (pos != handle->run_end)
		handle->run_start = pos;
	handle->run_end = pos + length;
	start = handle->run_start;
	end = round_down(handle->run_end, PLAIT_IO_SIZE);
	if (end - start < RUN_SIZE)
		return 0;
	handle->run_start = end;
	filemap_fdatawrite_range(file->f_mapping, start, end - 1);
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
	/* The source may be a mapping of the very folio that is about to be locked. */
	if (fault_in_iov_iter_readable(from, length) == length)
		return -EFAULT;
	folio = lock_folio_at(iocb->ki_filp->f_mapping, iocb->ki_pos);
	if (IS_ERR(folio))
		return PTR_ERR(folio);
	copied = write_folio(iocb->ki_filp, folio, from, offset, length);
	folio_unlock(folio);
	folio_put(folio);
	return copied;
}

static ssize_t write_cached(struct kiocb *iocb, struct iov_iter *from)
{
	ssize_t done = 0;
	int err = 0;

	while (!err && iov_iter_count(from)) {
		ssize_t copied = write_page(iocb, from);

		if (copied < 0)
			return done ?: copied;
		err = write_behind(iocb->ki_filp, iocb->ki_pos, copied);
		iocb->ki_pos += copied;
		done += copied;
		balance_dirty_pages_ratelimited(iocb->ki_filp->f_mapping);
		cond_resched();
	}
	return done ?: err;
}

/* Returns how many bytes may be written. */
static ssize_t prepare_write(struct kiocb *iocb, struct iov_iter *from)
{
	struct inode *inode = file_inode(iocb->ki_filp);
	ssize_t count;
	int err = 0;

	if (plait_aborted(plait_mount(inode)))
		return -ENOTCONN;
	/* While earlier appends are still here, no other client can have added to them. */
	if (iocb->ki_flags & IOCB_APPEND && !mapping_tagged(inode->i_mapping, PAGECACHE_TAG_DIRTY))
		err = plait_revalidate(inode);
	count = err ?: generic_write_checks(iocb, from);
	if (count <= 0)
		return count;
	err = file_remove_privs(iocb->ki_filp);
	if (err)
		return err;
	plait_touch(inode);
	return count;
}

/* Direct writes hold the inode's lock only to send their requests, unless they append. */
static ssize_t write_locked(struct kiocb *iocb, struct iov_iter *from, struct plait_batch **batch)
{
	ssize_t count = prepare_write(iocb, from);

	if (count <= 0)
		return count;
	if (!plait_is_direct(iocb, from))
		return write_cached(iocb, from);
	if (iocb->ki_flags & IOCB_APPEND)
		return plait_direct_finish(plait_direct_start(iocb, from), iocb, from);
	*batch = plait_direct_start(iocb, from);
	return 0;
}

ssize_t plait_write_iter(struct kiocb *iocb, struct iov_iter *from)
{
	struct inode *inode = file_inode(iocb->ki_filp);
	struct plait_mount *mount = plait_mount(inode);
	struct plait_batch *batch = NULL;
	u64 start = ktime_get_ns();
	ssize_t result;

	if (down_write_killable(&inode->i_rwsem))
		return -EINTR;
	result = plait_wait_abandoned(inode) ?: write_locked(iocb, from, &batch);
	inode_unlock(inode);
	if (batch)
		result = plait_direct_finish(batch, iocb, from);
	if (result > 0)
		result = generic_write_sync(iocb, result);
	return plait_count(mount, PLAIT_OP_WRITE, start, result);
}
