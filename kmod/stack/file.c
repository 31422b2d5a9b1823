// SPDX-License-Identifier: GPL-2.0
/* The calls on an open file that its home serves: syncs, seeks, locks and mappings. */

#include <linux/file.h>

#include "../closed.h"
#include "stack.h"

static int stack_flush(struct file *file, fl_owner_t owner)
{
	struct plait_descriptor *descriptor = file->private_data;
	struct file *home = plait_home_file(file);
	int err = home->f_op->flush ? home->f_op->flush(home, owner) : 0;

	WRITE_ONCE(descriptor->closed, true);
	smp_mb(); /* pairs with plait_closed_meanwhile() */
	locks_remove_posix(home, owner);
	return err;
}

/* What was written through other mounts has reached the server. */
static int stack_fsync(struct file *file, loff_t first, loff_t last, int only_data)
{
	return vfs_fsync_range(plait_home_file(file), first, last, only_data);
}

static loff_t stack_llseek(struct file *file, loff_t offset, int whence)
{
	struct file *home = plait_home_file(file);

	if (whence == SEEK_SET || whence == SEEK_CUR)
		return generic_file_llseek(file, offset, whence);
	offset = plait_freshen(file_inode(file), home->f_path.dentry) ?:
		 vfs_llseek(home, offset, whence);
	return offset < 0 ? offset : vfs_setpos(file, offset, file_inode(file)->i_sb->s_maxbytes);
}

static long stack_fallocate(struct file *file, int mode, loff_t pos, loff_t length)
{
	struct plait_descriptor *descriptor = file->private_data;
	struct file *home = plait_home_file(file);
	struct inode *inode = file_inode(file);
	long err = plait_move_in(inode) ?: plait_freshen(inode, home->f_path.dentry) ?:
		   vfs_fallocate(home, mode, pos, length);

	plait_mirror_size(inode, file_inode(home));
	plait_move_out(inode, descriptor->home);
	return err;
}

/* The lower file stands in for the upper as a lock's owner too, so that its end frees the lock. */
static int stack_lock(struct file *file, int command, struct file_lock *request)
{
	struct plait_descriptor *descriptor = file->private_data;
	fl_owner_t owner = plait_fl(request, owner);
	struct file *home = plait_home_file(file);
	int err;

	if (!IS_GETLK(command) && plait_fl(request, type) != F_UNLCK) {
		WRITE_ONCE(descriptor->locked, true);
		err = plait_settle_file(file);
		if (err)
			return err;
	}
	plait_fl(request, file) = home;
	if (owner == file)
		plait_fl(request, owner) = home;
	if (IS_GETLK(command))
		return vfs_test_lock(home, request);
	if (plait_fl(request, flags) & FL_FLOCK && home->f_op->flock)
		err = home->f_op->flock(home, command, request);
	else if (plait_fl(request, flags) & FL_POSIX && home->f_op->lock)
		err = home->f_op->lock(home, command, request);
	else
		err = locks_lock_file_wait(home, request);
	plait_fl(request, file) = file;
	plait_fl(request, owner) = owner;
	if (!err && owner == current->files && plait_closed_meanwhile(file, &descriptor->closed))
		locks_remove_posix(home, owner);
	return err;
}

/* A mapping is of the lower file. It holds the upper one too, which so stays settled. */
static void open_area(struct vm_area_struct *area)
{
	struct plait_descriptor *descriptor = container_of(area->vm_ops, typeof(*descriptor),
							   vm_ops);

	get_file(descriptor->upper);
	if (descriptor->lower_vm_ops->open)
		descriptor->lower_vm_ops->open(area);
}

static void close_area(struct vm_area_struct *area)
{
	struct plait_descriptor *descriptor = container_of(area->vm_ops, typeof(*descriptor),
							   vm_ops);

	if (descriptor->lower_vm_ops->close)
		descriptor->lower_vm_ops->close(area);
	fput(descriptor->upper);
}

static int wrap_area(struct file *file, struct vm_area_struct *area)
{
	struct plait_descriptor *descriptor = file->private_data;

	spin_lock(&file->f_lock);
	if (area->vm_ops && !descriptor->lower_vm_ops) {
		descriptor->lower_vm_ops = area->vm_ops;
		descriptor->vm_ops = *area->vm_ops;
		descriptor->vm_ops.open = open_area;
		descriptor->vm_ops.close = close_area;
	}
	spin_unlock(&file->f_lock);
	if (!area->vm_ops || area->vm_ops != descriptor->lower_vm_ops) {
		if (area->vm_ops && area->vm_ops->close)
			area->vm_ops->close(area);
		return -ENODEV;
	}
	area->vm_ops = &descriptor->vm_ops;
	get_file(file);
	return 0;
}

static int stack_mmap(struct file *file, struct vm_area_struct *area)
{
	struct file *home = plait_home_file(file);
	int err;

	if (!home->f_op->mmap)
		return -ENODEV;
	plait_settle_at_once(file); /* a stray may be waiting for a read that waits for mmap_lock */
	err = plait_freshen(file_inode(file), home->f_path.dentry);
	if (err)
		return err;
	vma_set_file(area, home);
	return home->f_op->mmap(home, area) ?: wrap_area(file, area);
}

const struct file_operations plait_stack_file_ops = {
	.open		= plait_stack_open,
	.release	= plait_stack_release,
	.flush		= stack_flush,
	.fsync		= stack_fsync,
	.llseek		= stack_llseek,
	.read_iter	= plait_stack_read,
	.write_iter	= plait_stack_write,
	.splice_read	= plait_splice_by_reading,
	.splice_write	= iter_file_splice_write,
	.fallocate	= stack_fallocate,
	.fadvise	= plait_stack_fadvise,
	.lock		= stack_lock,
	.flock		= stack_lock,
	.mmap		= stack_mmap,
};
