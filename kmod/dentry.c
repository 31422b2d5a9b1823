// SPDX-License-Identifier: GPL-2.0
/*
 * Looking names up. A dentry's d_time is the generation of its directory's lease under which it was
 * found right, so a recall ends all of a directory's names at once, and takes none of their locks.
 */

#include <linux/namei.h>

#include "inode.h"

void plait_address(struct plait_call *call, enum plait_op op, struct inode *dir,
		   const struct qstr *name)
{
	call->up.op = op;
	call->up.inode = plait_inode(dir)->number;
	call->up.name_size = name->len;
	call->name = name->name;
}

/*
 * These two bracket a change of a directory's names, which other clients may see before it returns.
 * The first returns what a dentry may be stamped with if the change succeeds.
 */
unsigned long plait_rename_begin(struct inode *dir, struct dentry *dentry)
{
	struct plait_inode *pi = plait_inode(dir);
	unsigned long generation;

	spin_lock(&pi->lock);
	pi->renames |= 1;
	generation = pi->generation;
	WRITE_ONCE(dentry->d_time, 0);
	spin_unlock(&pi->lock);
	return generation;
}

void plait_rename_end(struct inode *dir)
{
	struct plait_inode *pi = plait_inode(dir);

	spin_lock(&pi->lock);
	pi->renames += pi->renames & 1;
	spin_unlock(&pi->lock);
}

/* Asks for a name, and stamps the dentry if it stands for that inode, or for anything when new. */
static int look_up(struct inode *dir, struct dentry *dentry, struct inode *expected,
		   struct plait_attr *attr)
{
	struct plait_inode *pi = plait_inode(dir);
	struct plait_call call = {};
	struct name_snapshot snapshot;
	unsigned long generation;
	unsigned int renames;
	int err;

	spin_lock(&pi->lock);
	generation = pi->generation;
	renames = pi->renames;
	spin_unlock(&pi->lock);
	take_dentry_name_snapshot(&snapshot, dentry);
	plait_address(&call, PLAIT_OP_LOOKUP, dir, &snapshot.name);
	err = plait_call_into(plait_mount(dir), &call, attr, sizeof(*attr));
	release_dentry_name_snapshot(&snapshot);
	if (expected ? err || !plait_attr_fits(expected, attr) : err && err != -ENOENT)
		return err ?: -ENOENT;

	spin_lock(&pi->lock);
	if (pi->renames == renames && !(renames & 1))
		WRITE_ONCE(dentry->d_time, generation);
	spin_unlock(&pi->lock);
	return err;
}

struct dentry *plait_lookup(struct inode *dir, struct dentry *dentry, unsigned int flags)
{
	struct plait_stamp stamp = plait_stamp(plait_mount(dir));
	struct plait_attr attr;
	int err = look_up(dir, dentry, NULL, &attr);

	if (err && err != -ENOENT)
		return ERR_PTR(err);
	return d_splice_alias(err ? NULL : plait_iget(dir->i_sb, &attr, &stamp), dentry);
}

static bool covered(struct inode *dir, struct dentry *dentry, unsigned int flags)
{
	unsigned long generation = READ_ONCE(plait_inode(dir)->generation);

	return generation && READ_ONCE(dentry->d_time) == generation && !(flags & LOOKUP_REVAL) &&
	       plait_live(plait_mount(dir));
}

static int revalidate(struct inode *dir, struct dentry *dentry, unsigned int flags)
{
	struct inode *inode = d_inode(dentry);
	struct plait_stamp stamp;
	struct plait_attr attr;
	int err;

	if (!inode)
		return covered(dir, dentry, flags);
	if (covered(dir, dentry, flags)) {
		err = plait_know(inode);
	} else {
		stamp = plait_stamp(plait_mount(dir));
		err = look_up(dir, dentry, inode, &attr) ?: plait_apply(inode, &attr, &stamp);
	}
	return err == -ENOENT || err == -ESTALE ? 0 : err ?: 1;
}

/* The VFS goes by an inode's owner in many places without asking, so that must be right too. */
static int plait_d_revalidate(struct dentry *dentry, unsigned int flags)
{
	struct inode *dir, *inode;
	struct dentry *parent;
	int valid;

	if (flags & LOOKUP_RCU) {
		dir = d_inode_rcu(READ_ONCE(dentry->d_parent));
		inode = d_inode_rcu(dentry);
		valid = dir && covered(dir, dentry, flags) && (!inode || plait_known(inode));
		return valid ?: -ECHILD;
	}
	parent = dget_parent(dentry);
	valid = revalidate(d_inode(parent), dentry, flags);
	dput(parent);
	return valid;
}

static int plait_d_init(struct dentry *dentry)
{
	dentry->d_time = 0;
	return 0;
}

const struct dentry_operations plait_dentry_ops = {
	.d_init		= plait_d_init,
	.d_revalidate	= plait_d_revalidate,
};
