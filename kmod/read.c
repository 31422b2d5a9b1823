// SPDX-License-Identifier: GPL-2.0
/* Reads, and the filling and purging of the page cache. */

#include <linux/fadvise.h>
#include <linux/uio.h>

#include "io.h"

#define FAULT_WINDOW SZ_4M
/* A reader with strides gets up to this many records ahead, of so many bytes together. */
#define STRIDE_RECORDS 32
#define STRIDE_BYTES SZ_4M

static void fill_done(struct plait_io *io)
{
	unsigned int i;

	if (io->error)
		WRITE_ONCE(io->handle->read_error, io->error);
	for (i = 0; i < io->count; i++) {
		struct folio *folio = page_folio(io->pages[i].bv_page);

		if (!io->error) {
			flush_dcache_folio(folio);
			folio_mark_uptodate(folio);
		}
		folio_unlock(folio);
	}
}

/* Returns NULL if there is no lease, as there may not be for fadvise() and its kin. */
static struct plait_io *new_fill(struct file *file, loff_t pos, unsigned int pages)
{
	struct plait_io *io = plait_io_draft(file_inode(file), file->private_data, PLAIT_WIRE_READ,
					     pos, pages);

	io->done = fill_done;
	if (plait_io_begin(io, true))
		return io;
	plait_io_submit(io);
	return NULL;
}

/* The last page that a file can have ends past the largest offset. */
static void add_folio(struct plait_io *io, struct folio *folio)
{
	size_t length = min_t(loff_t, PAGE_SIZE, MAX_LFS_FILESIZE - folio_pos(folio));

	if (length < PAGE_SIZE)
		folio_zero_segment(folio, length, PAGE_SIZE);
	plait_io_add(io, &folio->page, 0, length);
}

int plait_read_folio(struct file *file, struct folio *folio)
{
	/* Bytes that were written into the folio reach the server first, and come back with it. */
	int err = file ? plait_launder_folio(folio) : -EIO;
	struct plait_io *io = err ? NULL : new_fill(file, folio_pos(folio), 1);

	if (!io) {
		folio_unlock(folio);
		return err ?: -EIO;
	}
	add_folio(io, folio);
	plait_io_submit(io);
	return 0;
}

void plait_readahead(struct readahead_control *ahead)
{
	unsigned int left = ahead->file ? readahead_count(ahead) : 0;
	loff_t pos = readahead_pos(ahead);

	while (left) {
		struct plait_io *io = new_fill(ahead->file, pos,
					       min_t(unsigned int, left, PLAIT_IO_PAGES));

		if (!io)
			return;
		do {
			add_folio(io, readahead_folio(ahead));
		} while (--left && plait_io_room(io));
		pos += io->length;
		plait_io_submit(io);
	}
}

/* Empties the page cache if it may hold bytes that the servers lack. */
static int purge_failed(struct inode *inode)
{
	struct plait_inode *pi = plait_inode(inode);
	u64 failures = READ_ONCE(pi->failures);
	int err = 0;

	if (failures == READ_ONCE(pi->failures_purged))
		return 0;
	if (inode->i_mapping->nrpages)
		err = plait_write_back(inode, 0, LLONG_MAX) ?: plait_wait_reads(inode) ?:
		      invalidate_inode_pages2(inode->i_mapping);
	/* A folio that is being dirtied all the while is left for the next try. */
	if (err)
		return err == -EBUSY ? 0 : err;
	spin_lock(&pi->lock);
	pi->failures_purged = max(pi->failures_purged, failures);
	spin_unlock(&pi->lock);
	return 0;
}

/* Returns with a use of the lease under which the size is right for a read up to end. */
static int use_to_read(struct file *file, u64 end)
{
	struct inode *inode = file_inode(file);
	struct plait_inode *pi = plait_inode(inode);
	s64 surveyed = -1; /* the truncate generation at the time */

	for (;;) {
		int err, lease = plait_use_file(file, PLAIT_NEED_ANY);

		if (lease != PLAIT_SHARED || end <= i_size_read(inode) ||
		    surveyed == READ_ONCE(pi->truncate_generation))
			return lease;
		surveyed = READ_ONCE(pi->truncate_generation);
		plait_use_end(inode);
		err = plait_revalidate(inode);
		if (err)
			return err;
	}
}

static ssize_t read_direct(struct kiocb *iocb, struct iov_iter *to)
{
	struct inode *inode = file_inode(iocb->ki_filp);
	size_t beyond, wanted = iov_iter_count(to);
	struct plait_batch *batch = NULL;
	struct plait_pinned pinned;
	ssize_t result = plait_pin(&pinned, to);

	if (result)
		return result;
	result = use_to_read(iocb->ki_filp, iocb->ki_pos + wanted);
	if (result < 0)
		goto unpin;
	wanted = iov_iter_count(pinned.iter);
	iov_iter_truncate(pinned.iter, max_t(loff_t, i_size_read(inode) - iocb->ki_pos, 0));
	beyond = wanted - iov_iter_count(pinned.iter);
	if (beyond < wanted)
		batch = plait_direct_start(iocb, &pinned);
	plait_use_end(inode);
	result = batch ? plait_direct_finish(batch, iocb, &pinned) : 0;
	if (result != -EIOCBQUEUED)
		iov_iter_reexpand(pinned.iter, iov_iter_count(pinned.iter) + beyond);
unpin:
	return plait_unpin(&pinned, result);
}

/* The kernel's read-ahead takes records at even distances for random. Each read earns two more. */
static void follow_stride(struct file *file, loff_t pos, size_t length)
{
	struct plait_handle *handle = file->private_data;
	loff_t stride = pos - READ_ONCE(handle->read_at), size = i_size_read(file_inode(file));
	unsigned int run = READ_ONCE(handle->strides) + 1, most, ahead, last;

	if (stride != READ_ONCE(handle->stride) || abs(stride) <= length || abs(stride) > SZ_1T ||
	    pos > size || length > STRIDE_BYTES / 4)
		run = 0;
	WRITE_ONCE(handle->read_at, pos);
	WRITE_ONCE(handle->stride, stride);
	WRITE_ONCE(handle->strides, min(run, STRIDE_RECORDS + 2U));
	if (run < 2)
		return;
	most = min_t(size_t, STRIDE_RECORDS, STRIDE_BYTES / length);
	last = min(run - 1, most);
	for (ahead = run - 1 > most ? last : max(last, 2U) - 1; ahead <= last; ahead++) {
		loff_t next = pos + ahead * stride;

		if (next >= 0 && next < size)
			generic_fadvise(file, next, length, POSIX_FADV_WILLNEED);
	}
}

/* Reads what it can without a fault, and says how much of the file is left. */
static ssize_t read_in_use(struct kiocb *iocb, struct iov_iter *to, loff_t *left)
{
	struct plait_handle *handle = iocb->ki_filp->private_data;
	struct inode *inode = file_inode(iocb->ki_filp);
	ssize_t result = purge_failed(inode);

	if (result)
		return result;
	follow_stride(iocb->ki_filp, iocb->ki_pos, iov_iter_count(to));
	pagefault_disable();
	result = filemap_read(iocb, to, 0);
	pagefault_enable();
	*left = i_size_read(inode) - iocb->ki_pos;
	return result == -EIO ? xchg(&handle->read_error, 0) ?: -EIO : result;
}

/* Beside other writers a program's read passes the cache by. The kernel's own recalls them. */
static ssize_t read_cached(struct kiocb *iocb, struct iov_iter *to)
{
	enum plait_need need = user_backed_iter(to) ? PLAIT_NEED_ANY : PLAIT_NEED_READ;
	ssize_t result, done = 0;
	loff_t left = 0;
	size_t window;

	do {
		int lease = plait_use_file(iocb->ki_filp, need);

		if (lease < 0)
			return done ?: lease;
		result = plait_caches(lease) ? read_in_use(iocb, to, &left) : 0;
		plait_use_end(file_inode(iocb->ki_filp));
		if (!plait_caches(lease))
			result = read_direct(iocb, to);
		done += max_t(ssize_t, result, 0);
		if (!plait_caches(lease) || !user_backed_iter(to) ||
		    (result <= 0 && result != -EFAULT))
			break;
		window = clamp_t(loff_t, left, 0, min_t(size_t, iov_iter_count(to), FAULT_WINDOW));
	} while (window && fault_in_iov_iter_writeable(to, window) < window);
	return done ?: result;
}

ssize_t plait_read_iter(struct kiocb *iocb, struct iov_iter *to)
{
	struct plait_mount *mount = plait_mount(file_inode(iocb->ki_filp));
	u64 start = ktime_get_ns();
	ssize_t result;

	if (!iov_iter_count(to))
		return 0;
	result = plait_is_direct(iocb, to) ? read_direct(iocb, to) : read_cached(iocb, to);
	return plait_count(mount, PLAIT_OP_READ, start, result);
}

ssize_t plait_splice_read(struct file *file, loff_t *pos, struct pipe_inode_info *pipe,
			  size_t size, unsigned int flags)
{
	ssize_t result;

	if (PLAIT_SPLICE_READS)
		return plait_splice_from_cache(file, pos, pipe, size, flags);
	result = plait_use_file(file, PLAIT_NEED_READ);
	if (result < 0)
		return result;
	result = purge_failed(file_inode(file)) ?:
		 plait_splice_from_cache(file, pos, pipe, size, flags);
	plait_use_end(file_inode(file));
	return result;
}
