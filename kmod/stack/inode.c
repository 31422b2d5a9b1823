// SPDX-License-Identifier: GPL-2.0
/* Upper inodes, and which lower mounts have stale copies of them. */

#include "stack.h"

/* A number may be used again once its file is gone, so it decides only across mounts. */
static int matches(struct inode *inode, void *candidate)
{
	struct plait_upper *upper = plait_upper(inode);
	struct inode *lower = candidate;
	bool same;

	spin_lock(&upper->lock);
	same = upper->named == lower ||
	       (upper->named->i_sb != lower->i_sb && inode->i_ino == lower->i_ino &&
		inode->i_nlink && !inode_wrong_type(inode, lower->i_mode));
	spin_unlock(&upper->lock);
	return same;
}

static int claim(struct inode *inode, void *candidate)
{
	struct inode *lower = candidate;

	ihold(lower);
	plait_upper(inode)->named = lower;
	inode->i_ino = lower->i_ino;
	inode->i_mode = lower->i_mode;
	return 0;
}

/* The other mounts may know the file from before it left the cache. */
static void set_up(struct inode *inode, struct inode *lower)
{
	struct plait_stack *stack = plait_stack(inode);
	struct plait_upper *upper = plait_upper(inode);
	unsigned int i;

	for (i = 0; i < stack->count; i++)
		if (stack->lowers[i].root.dentry->d_sb != lower->i_sb)
			upper->bytes.lowers |= BIT_ULL(i);
	upper->attributes = upper->bytes;
	inode->i_flags |= S_NOATIME | S_NOCMTIME;
	inode->i_acl = ACL_DONT_CACHE;
	inode->i_default_acl = ACL_DONT_CACHE;
	inode->i_op = &plait_stack_file_inode_ops;
	if (S_ISREG(inode->i_mode)) {
		inode->i_fop = &plait_stack_file_ops;
	} else if (S_ISDIR(inode->i_mode)) {
		inode->i_op = &plait_stack_dir_inode_ops;
		inode->i_fop = &plait_stack_dir_ops;
	} else if (S_ISLNK(inode->i_mode)) {
		inode->i_op = &plait_stack_symlink_inode_ops;
	} else {
		init_special_inode(inode, inode->i_mode, lower->i_rdev);
	}
	plait_mirror_size(inode, lower);
}

struct inode *plait_upper_get(struct super_block *sb, struct inode *lower)
{
	struct inode *inode = iget5_locked(sb, lower->i_ino, matches, claim, lower);

	if (!inode)
		return ERR_PTR(-ENOMEM);
	plait_mirror(inode, lower);
	if (inode->i_state & I_NEW) {
		set_up(inode, lower);
		unlock_new_inode(inode);
	} else {
		plait_adopt_lower(inode, lower);
	}
	return inode;
}

/* Makes a file's inode on a new names mount its identity. */
void plait_adopt_lower(struct inode *inode, struct inode *lower)
{
	struct plait_upper *upper = plait_upper(inode);

	ihold(lower);
	spin_lock(&upper->lock);
	swap(upper->named, lower);
	spin_unlock(&upper->lock);
	iput(lower);
}

/* Copies what the VFS itself looks at: for sticky directories, set-id programs and links. */
void plait_mirror(struct inode *inode, const struct inode *lower)
{
	spin_lock(&inode->i_lock);
	inode->i_mode = (inode->i_mode & S_IFMT) | (READ_ONCE(lower->i_mode) & ~S_IFMT);
	inode->i_uid = lower->i_uid;
	inode->i_gid = lower->i_gid;
	set_nlink(inode, lower->i_nlink);
	spin_unlock(&inode->i_lock);
}

void plait_mirror_size(struct inode *inode, const struct inode *lower)
{
	spin_lock(&inode->i_lock);
	i_size_write(inode, i_size_read(lower));
	spin_unlock(&inode->i_lock);
}

/* Notes a change that has been made through one lower mount, and has reached its server. */
void plait_outdate(struct inode *inode, struct plait_stale *stale, unsigned int spared)
{
	spin_lock(&plait_upper(inode)->lock);
	stale->lowers |= spared < PLAIT_MAX_STRANDS ? ~BIT_ULL(spared) : U64_MAX;
	stale->additions++;
	spin_unlock(&plait_upper(inode)->lock);
}

static int freshen(struct inode *inode, struct dentry *lower, bool with_bytes)
{
	struct path path = plait_lower_path(plait_stack(inode), lower);
	u64 bit = BIT_ULL(plait_lower_index(plait_stack(inode), lower));
	struct plait_upper *upper = plait_upper(inode);
	struct plait_stale attributes, bytes;
	struct kstat stat;
	int err;

	spin_lock(&upper->lock);
	attributes = upper->attributes;
	bytes = upper->bytes;
	spin_unlock(&upper->lock);
	with_bytes &= !!(bytes.lowers & bit);
	if (!with_bytes && !(attributes.lowers & bit))
		return 0;

	err = vfs_getattr(&path, &stat, STATX_BASIC_STATS, AT_STATX_FORCE_SYNC);
	if (err)
		return err;
	/* A page that stays has been written since another task did the same. */
	if (with_bytes && S_ISREG(inode->i_mode))
		invalidate_inode_pages2(d_inode(lower)->i_mapping);

	spin_lock(&upper->lock);
	if (upper->attributes.additions == attributes.additions)
		upper->attributes.lowers &= ~bit;
	if (with_bytes && upper->bytes.additions == bytes.additions)
		upper->bytes.lowers &= ~bit;
	spin_unlock(&upper->lock);
	return 0;
}

/* Enough for a direct write within the file, which looks at the mode and at no page. */
int plait_freshen_attributes(struct inode *inode, struct dentry *lower)
{
	return freshen(inode, lower, false);
}

/* Has a lower mount forget what changes through the others have outdated. */
int plait_freshen(struct inode *inode, struct dentry *lower)
{
	return freshen(inode, lower, true);
}
