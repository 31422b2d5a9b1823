// SPDX-License-Identifier: GPL-2.0
/* Finding a name: on the names mount, where it is kept, and the same file on any other. */

#include <linux/namei.h>
#include <linux/slab.h>

#include "stack.h"

/*
 * An upper dentry's one reference to its lower one: with a second, NFS would take the file for
 * open. A new names mount adds a tie, and the older ones stay, since they are read without a lock.
 */
struct plait_tie {
	struct dentry *lower;
	struct plait_tie *older;
};

int plait_tie(struct dentry *upper, struct dentry *lower)
{
	struct plait_tie *tie = kmalloc(sizeof(*tie), GFP_KERNEL_ACCOUNT);

	if (!tie)
		return -ENOMEM;
	tie->lower = dget(lower);
	spin_lock(&upper->d_lock);
	tie->older = upper->d_fsdata;
	smp_store_release(&upper->d_fsdata, tie); /* pairs with plait_named() */
	spin_unlock(&upper->d_lock);
	return 0;
}

static void stack_d_release(struct dentry *upper)
{
	struct plait_tie *tie, *older;

	for (tie = upper->d_fsdata; tie; tie = older) {
		older = tie->older;
		dput(tie->lower);
		kfree(tie);
	}
}

static int revalidate_lower(struct dentry *lower, unsigned int flags)
{
	int valid = lower->d_flags & DCACHE_OP_REVALIDATE ?
		    lower->d_op->d_revalidate(lower, flags) : 1;

	if (!valid)
		d_invalidate(lower);
	return valid;
}

static struct dentry *step(struct dentry *dir, const char *name, size_t length, bool doubt)
{
	struct dentry *child;

	if (!d_can_lookup(dir))
		return ERR_PTR(-ESTALE);
	child = lookup_one_len_unlocked(name, dir, length);
	if (!IS_ERR(child) && doubt && !revalidate_lower(child, LOOKUP_REVAL)) {
		dput(child);
		child = lookup_one_len_unlocked(name, dir, length);
	}
	return child;
}

static struct dentry *follow(struct dentry *root, const char *path, struct inode *inode, bool doubt)
{
	struct dentry *at = dget(root);

	while (*path && *++path) {
		size_t length = strchrnul(path, '/') - path;
		struct dentry *child = step(at, path, length, doubt);

		dput(at);
		if (IS_ERR(child))
			return child;
		at = child;
		path += length;
	}
	/* Pairs with the store that makes a dentry positive. */
	if (smp_load_acquire(&at->d_flags) & DCACHE_ENTRY_TYPE &&
	    d_inode(at)->i_ino == inode->i_ino && !inode_wrong_type(inode, d_inode(at)->i_mode))
		return at;
	dput(at);
	return ERR_PTR(-ESTALE);
}

/* Finds a file on a lower mount by its path. What that has cached may be old, or another file. */
struct dentry *plait_walk(struct dentry *upper, unsigned int index)
{
	struct plait_stack *stack = upper->d_sb->s_fs_info;
	struct dentry *found, *root = stack->lowers[index].root.dentry;
	char *buffer, *path;

	if (d_unlinked(upper))
		return ERR_PTR(-ESTALE);
	buffer = __getname();
	if (!buffer)
		return ERR_PTR(-ENOMEM);
	path = dentry_path_raw(upper, buffer, PATH_MAX);
	found = IS_ERR(path) ? ERR_CAST(path) : follow(root, path, d_inode(upper), false);
	if (found == ERR_PTR(-ESTALE))
		found = follow(root, path, d_inode(upper), true);
	__putname(buffer);
	return found;
}

static struct dentry *tie_anew(struct dentry *upper, unsigned int names)
{
	struct plait_stack *stack = upper->d_sb->s_fs_info;
	struct dentry *lower = plait_walk(upper, names);
	int err;

	if (IS_ERR(lower))
		return ERR_PTR(plait_lower_result(stack, stack->lowers[names].root.dentry,
						  PTR_ERR(lower)));
	err = plait_freshen_attributes(d_inode(upper), lower) ?: plait_tie(upper, lower);
	if (err) {
		err = plait_lower_result(stack, lower, err);
		dput(lower);
		return ERR_PTR(err);
	}
	plait_adopt_lower(d_inode(upper), d_inode(lower));
	return lower;
}

/* Returns a reference to a positive dentry's counterpart on the names mount. */
struct dentry *plait_named(struct dentry *upper)
{
	/* Pairs with plait_tie(). */
	struct plait_tie *tie = smp_load_acquire(&upper->d_fsdata);
	struct plait_stack *stack = upper->d_sb->s_fs_info;
	unsigned int names = READ_ONCE(stack->names);

	if (!tie || d_really_is_negative(upper))
		return ERR_PTR(-ESTALE);
	if (tie->lower->d_sb != stack->lowers[names].root.dentry->d_sb)
		return tie_anew(upper, names);
	if (d_really_is_positive(dget(tie->lower)))
		return tie->lower;
	dput(tie->lower);
	return ERR_PTR(-ESTALE);
}

static int stack_d_revalidate(struct dentry *upper, unsigned int flags)
{
	struct dentry *lower;
	int valid;

	if (flags & LOOKUP_RCU)
		return -ECHILD;
	lower = plait_named(upper);
	if (IS_ERR(lower))
		return PTR_ERR(lower) == -ESTALE ? 0 : PTR_ERR(lower);
	if (!plait_expect_open(d_inode(upper), upper, flags) || d_unhashed(lower))
		valid = 0;
	else
		valid = revalidate_lower(lower, flags);
	if (valid > 0)
		plait_mirror(d_inode(upper), d_inode(lower));
	else
		plait_end_expectation(d_inode(upper));
	valid = plait_lower_result(upper->d_sb->s_fs_info, lower, valid);
	dput(lower);
	return valid;
}

/* For the root and the working directory, which are opened without a lookup. */
static int stack_d_weak_revalidate(struct dentry *upper, unsigned int flags)
{
	struct dentry *lower = plait_named(upper);
	int valid = 1;

	if (IS_ERR(lower)) /* the call itself may do without a name */
		return 1;
	if (lower->d_flags & DCACHE_OP_WEAK_REVALIDATE)
		valid = lower->d_op->d_weak_revalidate(lower, flags);
	dput(lower);
	return valid;
}

/* The lower mount remembers missing names, if it wants to. */
static int stack_d_delete(const struct dentry *upper)
{
	return d_really_is_negative(upper);
}

const struct dentry_operations plait_stack_dentry_ops = {
	.d_revalidate		= stack_d_revalidate,
	.d_weak_revalidate	= stack_d_weak_revalidate,
	.d_delete		= stack_d_delete,
	.d_release		= stack_d_release,
};

struct dentry *plait_stack_lookup(struct inode *dir, struct dentry *dentry, unsigned int flags)
{
	struct dentry *lower, *parent = plait_named(dentry->d_parent);
	struct inode *inode;
	int err;

	if (IS_ERR(parent))
		return parent;
	lower = step(parent, dentry->d_name.name, dentry->d_name.len, flags & LOOKUP_REVAL);
	err = plait_lower_result(plait_stack(dir), parent, PTR_ERR_OR_ZERO(lower));
	dput(parent);
	if (err)
		return ERR_PTR(err);
	/* Pairs with the store that makes a dentry positive. */
	if (!(smp_load_acquire(&lower->d_flags) & DCACHE_ENTRY_TYPE)) {
		inode = NULL;
	} else {
		err = lower->d_flags & DCACHE_NEED_AUTOMOUNT ? -EREMOTE : plait_tie(dentry, lower);
		inode = err ? ERR_PTR(err) : plait_upper_get(dir->i_sb, d_inode(lower));
	}
	dput(lower);
	if (!IS_ERR_OR_NULL(inode))
		plait_expect_open(inode, dentry, flags); /* the directory's lock keeps this name */
	return d_splice_alias(inode, dentry);
}
