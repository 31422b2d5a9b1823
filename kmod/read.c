// SPDX-License-Identifier: GPL-2.0
/* Reads, and the filling and purging of the page cache. */

#include <linux/uio.h>

#include "io.h"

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

static struct plait_io *new_fill(struct file *file, struct folio *first, unsigned int pages)
{
	struct plait_io *io = plait_io_new(first->mapping->host, file->private_data,
					   PLAIT_WIRE_READ, folio_pos(first), pages);

	io->done = fill_done;
	return io;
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
	struct plait_io *io;

	if (err) {
		folio_unlock(folio);
		return err;
	}
	io = new_fill(file, folio, 1);
	add_folio(io, folio);
	plait_io_submit(io);
	return 0;
}

void plait_readahead(struct readahead_control *ahead)
{
	struct plait_io *io = NULL;
	struct folio *folio;

	if (!ahead->file)
		return;
	while ((folio = readahead_folio(ahead))) {
		if (!io)
			io = new_fill(ahead->file, folio,
				      min_t(unsigned int, readahead_count(ahead), PLAIT_IO_PAGES));
		add_folio(io, folio);
		if (!plait_io_room(io)) {
			plait_io_submit(io);
			io = NULL;
		}
	}
	if (io)
		plait_io_submit(io);
}

/* Empties the page cache if attributes have shown that another client may have written. */
int plait_purge(struct inode *inode)
{
	struct plait_inode *pi = plait_inode(inode);
	u64 changes = READ_ONCE(pi->changes);
	int err = 0;

	if (changes == READ_ONCE(pi->changes_purged))
		return 0;
	if (inode->i_mapping->nrpages)
		err = plait_write_back(inode, 0, LLONG_MAX) ?: plait_wait_reads(inode) ?:
		      invalidate_inode_pages2(inode->i_mapping);
	/* A folio that is being dirtied all the while is left for the next try. */
	if (err)
		return err == -EBUSY ? 0 : err;
	spin_lock(&pi->lock);
	pi->changes_purged = max(pi->changes_purged, changes);
	spin_unlock(&pi->lock);
	return 0;
}

/* Before it says that the file ends, a read asks whether it has grown. */
static int prepare_read(struct inode *inode, loff_t pos)
{
	return (pos >= i_size_read(inode) ? plait_revalidate(inode) : 0) ?: plait_purge(inode);
}

static ssize_t read_cached(struct kiocb *iocb, struct iov_iter *to)
{
	struct plait_handle *handle = iocb->ki_filp->private_data;
	ssize_t result = prepare_read(file_inode(iocb->ki_filp), iocb->ki_pos);

	if (result)
		return result;
	result = filemap_read(iocb, to, 0);
	return result == -EIO ? xchg(&handle->read_error, 0) ?: -EIO : result;
}

static ssize_t read_direct(struct kiocb *iocb, struct iov_iter *to)
{
	struct inode *inode = file_inode(iocb->ki_filp);
	size_t beyond, wanted = iov_iter_count(to);
	ssize_t result = 0;
	loff_t left;

	if (iocb->ki_pos + wanted > i_size_read(inode))
		result = plait_revalidate(inode);
	left = i_size_read(inode) - iocb->ki_pos;
	if (result || left <= 0)
		return result;
	iov_iter_truncate(to, left);
	beyond = wanted - iov_iter_count(to);
	result = plait_direct_finish(plait_direct_start(iocb, to), iocb, to);
	if (result != -EIOCBQUEUED)
		iov_iter_reexpand(to, iov_iter_count(to) + beyond);
	return result;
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
	return prepare_read(file_inode(file), *pos) ?:
	       plait_splice_from_cache(file, pos, pipe, size, flags);
}
