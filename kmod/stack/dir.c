// SPDX-License-Identifier: GPL-2.0
/* An open directory is one on the names mount. */

#include <linux/file.h>

#include "stack.h"

static int open_dir(struct inode *inode, struct file *file)
{
	struct dentry *lower = plait_named(file->f_path.dentry);
	struct path path;
	int err;

	if (IS_ERR(lower))
		return PTR_ERR(lower);
	path = plait_lower_path(plait_stack(inode), lower);
	file->private_data = dentry_open(&path, file->f_flags, file->f_cred);
	err = plait_lower_result(plait_stack(inode), lower, PTR_ERR_OR_ZERO(file->private_data));
	dput(lower);
	return err;
}

static int release_dir(struct inode *inode, struct file *file)
{
	fput(file->private_data);
	return 0;
}

static int iterate(struct file *file, struct dir_context *context)
{
	return iterate_dir(file->private_data, context);
}

static loff_t seek_dir(struct file *file, loff_t offset, int whence)
{
	offset = vfs_llseek(file->private_data, offset, whence);
	if (offset >= 0)
		file->f_pos = offset;
	return offset;
}

static int sync_dir(struct file *file, loff_t first, loff_t last, int only_data)
{
	return vfs_fsync_range(file->private_data, first, last, only_data);
}

const struct file_operations plait_stack_dir_ops = {
	.open		= open_dir,
	.release	= release_dir,
	.iterate_shared	= iterate,
	.llseek		= seek_dir,
	.read		= generic_read_dir,
	.fsync		= sync_dir,
	.unlocked_ioctl	= plait_stack_ioctl,
	.compat_ioctl	= compat_ptr_ioctl,
};
