// SPDX-License-Identifier: GPL-2.0
/* Regular files, consistent from one client's close to another's open. */

#include <linux/migrate.h>
#include <linux/writeback.h>

#include "io.h"

static int plait_open(struct inode *inode, struct file *file)
{
	struct plait_handle *handle;
	int err = generic_file_open(inode, file);

	if (err)
		return err;
	handle = plait_handle_open(inode, file->f_mode & FMODE_WRITE);
	if (IS_ERR(handle))
		return PTR_ERR(handle);
	err = plait_purge(inode);
	if (err) {
		plait_handle_put(handle);
		return err;
	}
	file->private_data = handle;
	file->f_mode |= FMODE_CAN_ODIRECT;
	return 0;
}

/*
 * An error counts as seen, and so spares the next descriptor. But this one keeps it: the close
 * of a child's copy would hide it from its parent.
 */
static int plait_flush(struct file *file, fl_owner_t owner)
{
	struct inode *inode = file_inode(file);
	errseq_t since = READ_ONCE(file->f_wb_err);
	u64 start = ktime_get_ns();
	int err;

	if (!(file->f_mode & FMODE_WRITE))
		return 0;
	err = plait_settle(inode) ?: errseq_check_and_advance(&file->f_mapping->wb_err, &since);
	return plait_count(plait_mount(inode), PLAIT_OP_FLUSH, start, err);
}

static int plait_release(struct inode *inode, struct file *file)
{
	plait_handle_put(file->private_data);
	return 0;
}

static int sync_servers(struct file *file)
{
	struct inode *inode = file_inode(file);
	struct plait_batch *batch = plait_batch_new(inode);

	if (!batch)
		return -ENOMEM;
	plait_batch_submit(batch, plait_io_new(inode, file->private_data, PLAIT_WIRE_SYNC, 0, 0));
	return plait_batch_wait(batch);
}

static int plait_fsync(struct file *file, loff_t first, loff_t last, int datasync)
{
	struct inode *inode = file_inode(file);
	u64 start = ktime_get_ns();
	int err;

	err = plait_write_back(inode, first, last) ?: sync_servers(file) ?: plait_commit(inode) ?:
	      file_check_and_advance_wb_err(file);
	return plait_count(plait_mount(inode), PLAIT_OP_FSYNC, start, err);
}

static loff_t plait_llseek(struct file *file, loff_t offset, int whence)
{
	int err = 0;

	if (whence != SEEK_SET && whence != SEEK_CUR)
		err = plait_revalidate(file_inode(file));
	return err ?: generic_file_llseek(file, offset, whence);
}

const struct file_operations plait_file_ops = {
	.open		= plait_open,
	.flush		= plait_flush,
	.release	= plait_release,
	.fsync		= plait_fsync,
	.llseek		= plait_llseek,
	.read_iter	= plait_read_iter,
	.write_iter	= plait_write_iter,
	.splice_read	= plait_splice_read,
	.splice_write	= iter_file_splice_write,
	.mmap		= plait_mmap,
};

const struct address_space_operations plait_cache_ops = {
	.read_folio		= plait_read_folio,
	.readahead		= plait_readahead,
	.writepages		= plait_writepages,
	.dirty_folio		= filemap_dirty_folio,
	.launder_folio		= plait_launder_folio,
	.invalidate_folio	= plait_invalidate_folio,
	.release_folio		= plait_release_folio,
	.migrate_folio		= filemap_migrate_folio,
};
