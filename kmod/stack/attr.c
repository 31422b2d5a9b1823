// SPDX-License-Identifier: GPL-2.0
/* Permissions, which the names mount decides, and attributes, which an open file's home has. */

#include <linux/namei.h>

#include "stack.h"

int plait_stack_permission(struct plait_idmap *idmap, struct inode *inode, int mask)
{
	struct dentry *alias, *lower;
	int err;

	if (mask & MAY_NOT_BLOCK)
		return -ECHILD;
	alias = d_find_alias(inode) ?: d_find_any_alias(inode);
	if (!alias)
		return -ESTALE;
	lower = plait_named(alias);
	dput(alias);
	if (IS_ERR(lower))
		return PTR_ERR(lower);
	err = inode_permission(idmap, d_inode(lower), mask);
	plait_mirror(inode, d_inode(lower));
	err = plait_lower_result(plait_stack(inode), lower, err);
	dput(lower);
	if (err)
		plait_end_expectation(inode);
	return err;
}

/* A FUSE server may check the right to search a directory only for names that are not cached. */
void plait_access_changed(struct dentry *upper)
{
	struct dentry *lower;

	if (!d_is_dir(upper))
		return;
	shrink_dcache_parent(upper);
	lower = plait_named(upper);
	if (IS_ERR(lower))
		return;
	shrink_dcache_parent(lower);
	dput(lower);
}

/* Returns a reference to the dentry that knows a file's size and times. */
static struct dentry *authority(struct dentry *dentry)
{
	struct plait_upper *upper = plait_upper(d_inode(dentry));
	struct dentry *lower;

	spin_lock(&upper->lock);
	lower = dget(upper->at_home);
	spin_unlock(&upper->lock);
	return lower ?: plait_named(dentry);
}

/* A file whose home has died can still be looked at, and removed. */
int plait_stack_getattr(struct plait_idmap *idmap, const struct path *path, struct kstat *stat,
			u32 mask, unsigned int flags)
{
	struct dentry *lower = authority(path->dentry);
	struct inode *inode = d_inode(path->dentry);
	struct plait_stack *stack = plait_stack(inode);
	unsigned int tries;
	int err;

	for (tries = 0; !IS_ERR(lower); tries++) {
		struct path at = plait_lower_path(stack, lower);
		bool died;

		err = flags & AT_STATX_DONT_SYNC ? 0 : plait_freshen(inode, lower);
		err = err ?: vfs_getattr_nosec(&at, stat, mask, flags & AT_STATX_SYNC_TYPE);
		if (!err)
			plait_mirror_size(inode, d_inode(lower));
		stat->dev = inode->i_sb->s_dev;
		died = plait_lower_died(stack, plait_lower_index(stack, lower), err);
		dput(lower);
		if (!died || tries)
			return err;
		lower = plait_named(path->dentry);
	}
	return PTR_ERR(lower);
}

/* Permissions are checked without a look at what is stale, and an inode may leave the cache. */
void plait_freshen_names(struct dentry *upper)
{
	struct dentry *lower = plait_named(upper);

	if (IS_ERR(lower))
		return;
	if (!plait_freshen(d_inode(upper), lower))
		plait_mirror(d_inode(upper), d_inode(lower));
	dput(lower);
}

static int change_lower(struct plait_idmap *idmap, struct inode *inode, struct dentry *lower,
			struct iattr change)
{
	int err = plait_freshen(inode, lower);

	if (err)
		return err;
	/* The lower mount works out anew which set-id bits go. */
	if (change.ia_valid & (ATTR_KILL_SUID | ATTR_KILL_SGID))
		change.ia_valid &= ~ATTR_MODE;
	/* O_TRUNC may come with a descriptor that has proved no right to write. */
	if (change.ia_valid & ATTR_FILE && S_ISREG(inode->i_mode) &&
	    change.ia_file->f_mode & FMODE_WRITE)
		change.ia_file = plait_home_file(change.ia_file);
	else
		change.ia_valid &= ~ATTR_FILE;
	change.ia_valid &= ~ATTR_OPEN;
	inode_lock(d_inode(lower));
	err = notify_change(idmap, lower, &change, NULL);
	inode_unlock(d_inode(lower));
	plait_mirror_size(inode, d_inode(lower));
	return err;
}

int plait_stack_setattr(struct plait_idmap *idmap, struct dentry *dentry, struct iattr *change)
{
	struct inode *inode = d_inode(dentry);
	struct plait_upper *upper = plait_upper(inode);
	bool resizes = change->ia_valid & ATTR_SIZE;
	struct dentry *lower;
	unsigned int index;
	int err;

	/* Or the file could get a home, and be written there, before that has heard of this. */
	if (mutex_lock_killable(&upper->opening))
		return -EINTR;
	lower = authority(dentry);
	err = PTR_ERR_OR_ZERO(lower);
	if (err)
		goto unlock;
	index = plait_lower_index(plait_stack(inode), lower);
	err = resizes ? plait_move_in(inode) : 0;
	err = err ?: change_lower(idmap, inode, lower, *change);
	if (resizes)
		plait_move_out(inode, index);
	plait_outdate(inode, &upper->attributes, index);
	if (lower == READ_ONCE(upper->at_home))
		plait_lower_died(plait_stack(inode), index, err);
	else
		err = plait_lower_result(plait_stack(inode), lower, err);
	dput(lower);
	plait_freshen_names(dentry);
unlock:
	mutex_unlock(&upper->opening);
	if (!err && change->ia_valid & (ATTR_MODE | ATTR_UID | ATTR_GID))
		plait_access_changed(dentry);
	return err;
}

const struct inode_operations plait_stack_file_inode_ops = {
	.permission	= plait_stack_permission,
	.getattr	= plait_stack_getattr,
	.setattr	= plait_stack_setattr,
	.listxattr	= plait_stack_listxattr,
	PLAIT_STACK_ACL_OPS
};
