// SPDX-License-Identifier: GPL-2.0
/* Regular files. */

#include <linux/fs.h>
#include <linux/falloc.h>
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
	struct plait_handle *handle = file->private_data;
	struct inode *inode = file_inode(file);
	errseq_t since = READ_ONCE(file->f_wb_err);
	u64 start = ktime_get_ns();
	int err;

	smp_store_mb(handle->closed, true); /* for plait_closed_meanwhile() */
	plait_unlock_all(inode, PLAIT_PROCESS_LOCK, owner);
	if (!(file->f_mode & FMODE_WRITE))
		return 0;
	err = plait_settle(inode) ?: errseq_check_and_advance(&file->f_mapping->wb_err, &since) ?:
	      plait_evicted(file);
	return plait_count(plait_mount(inode), PLAIT_OP_FLUSH, start, err);
}

static int plait_release(struct inode *inode, struct file *file)
{
	plait_unlock_all(inode, PLAIT_DESCRIPTION_LOCK, file);
	plait_unlock_all(inode, PLAIT_FLOCK, file);
	plait_handle_put(file->private_data);
	return 0;
}

/* A mount whose leases have lapsed may have been evicted, and not know it yet. */
static int await_term(struct inode *inode)
{
	int lease = plait_live(plait_mount(inode)) ? 0 : plait_use(inode, PLAIT_NEED_ANY);

	if (lease > 0)
		plait_use_end(inode);
	return min(lease, 0);
}

/* After EIO it keeps failing, so that trying again cannot pass for success. */
static int plait_fsync(struct file *file, loff_t first, loff_t last, int datasync)
{
	struct plait_handle *handle = file->private_data;
	struct inode *inode = file_inode(file);
	u64 start = ktime_get_ns();
	int err;

	err = plait_write_back(inode, first, last) ?: await_term(inode) ?: plait_commit(inode) ?:
	      plait_sync(inode, handle->id) ?: file_check_and_advance_wb_err(file) ?:
	      plait_evicted(file);
	if (err && !plait_gave_up(err))
		plait_hear_failure(file);
	if (err == -EIO)
		WRITE_ONCE(handle->lost, true);
	if (READ_ONCE(handle->lost))
		err = -EIO;
	return plait_count(plait_mount(inode), PLAIT_OP_FSYNC, start, err);
}

static loff_t seek_on_servers(struct file *file, loff_t offset, int whence)
{
	struct inode *inode = file_inode(file);
	struct plait_call call = {
		.up.op = PLAIT_OP_SEEK,
		.up.inode = plait_inode(inode)->number,
		.up.offset = offset,
		.up.mode = whence,
	};
	loff_t found;

	return plait_settle(inode) ?:
	       plait_call_into(plait_mount(inode), &call, &found, sizeof(found)) ?:
	       vfs_setpos(file, found, MAX_LFS_FILESIZE);
}

static loff_t plait_llseek(struct file *file, loff_t offset, int whence)
{
	int err = 0;

	if (whence == SEEK_DATA || whence == SEEK_HOLE)
		return seek_on_servers(file, offset, whence);
	if (whence == SEEK_END)
		err = plait_revalidate(file_inode(file));
	return err ?: generic_file_llseek(file, offset, whence);
}

/* Like a truncation, it recalls this mount's lease too. */
static long plait_fallocate(struct file *file, int mode, loff_t offset, loff_t length)
{
	struct plait_call call = {
		.up = { .op = PLAIT_OP_ALLOCATE, .mode = mode, .offset = offset, .other = length },
	};
	struct inode *inode = file_inode(file);
	int err;

	if (down_write_killable(&inode->i_rwsem))
		return -EINTR;
	err = plait_know(inode) ?: plait_bind(file, &call);
	if (!err && !(mode & FALLOC_FL_KEEP_SIZE))
		err = inode_newsize_ok(inode, offset + length);
	err = err ?: file_remove_privs(file) ?: plait_change(inode, &call);
	inode_unlock(inode);
	return err;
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
	.fallocate	= plait_fallocate,
	.lock		= plait_lock,
	.flock		= plait_lock,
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
