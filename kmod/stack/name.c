// SPDX-License-Identifier: GPL-2.0
/* Changes of names, all on the names mount. A lower dentry that has moved on gives ESTALE. */

#include <linux/file.h>
#include <linux/namei.h>

#include "stack.h"

/* What a new name is to stand for. */
struct making {
	umode_t mode;
	dev_t device;
	const char *target;
	struct dentry *linked;		/* on the names mount */
	bool exclusive;
};

/* Notes that a change of names has touched an inode's links or times. */
static void touched(struct inode *inode, struct dentry *lower, struct inode *lower_inode)
{
	plait_outdate(inode, &plait_upper(inode)->attributes,
		      plait_lower_index(plait_stack(inode), lower));
	plait_mirror(inode, lower_inode);
}

static int make_lower(struct plait_idmap *idmap, struct inode *dir, struct dentry *child,
		      const struct making *what)
{
	if (what->linked)
		return what->linked->d_sb != dir->i_sb ? -ESTALE :
			vfs_link(what->linked, idmap, dir, child, NULL);
	if (what->target)
		return vfs_symlink(idmap, dir, child, what->target);
	if (S_ISDIR(what->mode))
		return vfs_mkdir(idmap, dir, child, what->mode & ~S_IFMT);
	if (!S_ISREG(what->mode))
		return vfs_mknod(idmap, dir, child, what->mode, what->device);
	return vfs_create(idmap, dir, child, what->mode, true);
}

/* NFS makes a file by an open, and vfs_create() gives that no flags. */
static struct file *make_undelegated(struct inode *dir, struct dentry *parent, const char *name,
				     umode_t mode)
{
	struct path path = plait_lower_path(plait_stack(dir), parent);

	return file_open_root(&path, name, O_CREAT | O_EXCL | O_DIRECT, mode & S_IALLUGO);
}

static int instantiate(struct dentry *dentry, struct dentry *parent, struct dentry *made)
{
	const struct qstr *name = &dentry->d_name;
	struct inode *inode;
	int err;

	/* A file system may leave it to the next lookup to find what it has made. */
	made = d_really_is_positive(made) && !d_unhashed(made) ? dget(made) :
		lookup_one_len(name->name, parent, name->len);
	if (IS_ERR(made))
		return PTR_ERR(made);
	err = d_really_is_positive(made) ? plait_tie(dentry, made) : -ENOENT;
	inode = err ? ERR_PTR(err) : plait_upper_get(dentry->d_sb, d_inode(made));
	dput(made);
	if (IS_ERR(inode))
		return PTR_ERR(inode);
	d_instantiate(dentry, inode);
	return 0;
}

static int make(struct plait_idmap *idmap, struct inode *dir, struct dentry *dentry,
		struct making what)
{
	struct dentry *child, *parent = plait_named(dentry->d_parent);
	struct file *made = NULL;
	int err;

	if (IS_ERR(parent))
		return PTR_ERR(parent);
	if (S_ISREG(what.mode) && plait_gets_delegations(parent))
		made = make_undelegated(dir, parent, dentry->d_name.name, what.mode);
	inode_lock_nested(d_inode(parent), I_MUTEX_PARENT);
	if (made)
		child = IS_ERR(made) ? ERR_CAST(made) : dget(made->f_path.dentry);
	else
		child = lookup_one_len(dentry->d_name.name, parent, dentry->d_name.len);
	err = PTR_ERR_OR_ZERO(child);
	if (!err) {
		err = made ? 0 : make_lower(idmap, d_inode(parent), child, &what);
		err = err ?: instantiate(dentry, parent, child);
		dput(child);
	}
	inode_unlock(d_inode(parent));
	if (!IS_ERR_OR_NULL(made))
		fput(made);
	if (err == -EEXIST && S_ISREG(what.mode) && !what.exclusive)
		err = -ESTALE; /* another machine was first */
	touched(dir, parent, d_inode(parent));
	err = plait_lower_result(plait_stack(dir), parent, err);
	dput(parent);
	return err;
}

static int stack_create(struct plait_idmap *idmap, struct inode *dir, struct dentry *dentry,
			umode_t mode, bool exclusive)
{
	return make(idmap, dir, dentry, (struct making){ .mode = mode, .exclusive = exclusive });
}

static int stack_mknod(struct plait_idmap *idmap, struct inode *dir, struct dentry *dentry,
		       umode_t mode, dev_t device)
{
	return make(idmap, dir, dentry,
		    (struct making){ .mode = mode, .device = device, .exclusive = true });
}

static int stack_mkdir(struct plait_idmap *idmap, struct inode *dir, struct dentry *dentry,
		       umode_t mode)
{
	return make(idmap, dir, dentry, (struct making){ .mode = mode | S_IFDIR });
}

static int stack_symlink(struct plait_idmap *idmap, struct inode *dir, struct dentry *dentry,
			 const char *target)
{
	return make(idmap, dir, dentry, (struct making){ .target = target });
}

static int stack_link(struct dentry *old, struct inode *dir, struct dentry *dentry)
{
	struct dentry *linked = plait_named(old);
	int err;

	if (IS_ERR(linked))
		return PTR_ERR(linked);
	err = make(plait_no_idmap, dir, dentry, (struct making){ .linked = linked });
	touched(d_inode(old), linked, d_inode(linked));
	dput(linked);
	return err;
}

/* A name that is about to lose its file. */
struct victim {
	struct dentry *lower;
	struct inode *inode;
	bool held;
};

/*
 * NFS keeps a file under a hidden name if its dentry has more users than the call. So unless the
 * upper one has, too, this goes by the tie's reference alone.
 */
static int take_victim(struct victim *victim, struct dentry *dentry, unsigned int own_users)
{
	victim->lower = plait_named(dentry);
	if (IS_ERR(victim->lower))
		return PTR_ERR(victim->lower);
	plait_leave(dentry);
	victim->inode = d_inode(victim->lower);
	ihold(victim->inode);
	victim->held = d_count(dentry) > own_users;
	if (!victim->held)
		dput(victim->lower);
	return 0;
}

static void leave_victim(struct victim *victim, struct dentry *dentry)
{
	touched(d_inode(dentry), victim->lower, victim->inode);
	plait_left(dentry);
	if (victim->held)
		dput(victim->lower);
	iput(victim->inode);
}

static bool stands_in(const struct dentry *child, const struct dentry *parent)
{
	return child->d_parent == parent && !d_unhashed(child);
}

static int stack_remove(struct inode *dir, struct dentry *dentry)
{
	struct dentry *parent = plait_named(dentry->d_parent);
	struct victim victim;
	int err;

	if (IS_ERR(parent))
		return PTR_ERR(parent);
	err = take_victim(&victim, dentry, 1);
	if (err)
		goto put_parent;
	inode_lock_nested(d_inode(parent), I_MUTEX_PARENT);
	if (!stands_in(victim.lower, parent))
		err = -ESTALE;
	else if (d_is_dir(dentry))
		err = vfs_rmdir(plait_no_idmap, d_inode(parent), victim.lower);
	else
		err = vfs_unlink(plait_no_idmap, d_inode(parent), victim.lower, NULL);
	inode_unlock(d_inode(parent));
	leave_victim(&victim, dentry);
	touched(dir, parent, d_inode(parent));
	if (!err)
		d_drop(dentry);
	err = plait_lower_result(plait_stack(dir), parent, err);
put_parent:
	dput(parent);
	return err;
}

/* If there is no target, it looks the new name up. */
static int rename_lower(struct renamedata *rename, struct dentry *from, struct dentry *to,
			const struct qstr *name)
{
	struct dentry *trap, *vacant = NULL;
	int err = -ESTALE;

	if (from->d_sb != to->d_sb)
		return err;
	trap = lock_rename(from, to);
	if (IS_ERR(trap))
		return PTR_ERR(trap);
	if (!rename->new_dentry) {
		vacant = lookup_one_len(name->name, to, name->len);
		if (IS_ERR(vacant)) {
			err = PTR_ERR(vacant);
			goto unlock;
		}
		rename->new_dentry = vacant;
	}
	rename->old_dir = d_inode(from);
	rename->new_dir = d_inode(to);
	if (stands_in(rename->old_dentry, from) && stands_in(rename->new_dentry, to) &&
	    rename->old_dentry != trap && rename->new_dentry != trap &&
	    (!vacant || d_really_is_negative(vacant)))
		err = vfs_rename(rename);
	dput(vacant);
unlock:
	unlock_rename(from, to);
	return err;
}

static int stack_rename(struct plait_idmap *idmap, struct inode *old_dir, struct dentry *old,
			struct inode *new_dir, struct dentry *new, unsigned int flags)
{
	struct dentry *from = plait_named(old->d_parent), *to = plait_named(new->d_parent);
	struct renamedata rename = { PLAIT_RENAME_IDMAPS, .flags = flags };
	struct dentry *moved = plait_named(old);
	struct victim victim = {};
	int err = PTR_ERR_OR_ZERO(from) ?: PTR_ERR_OR_ZERO(to) ?: PTR_ERR_OR_ZERO(moved);

	if (!err && d_really_is_positive(new))
		err = take_victim(&victim, new, 2);
	if (err)
		goto put;
	rename.old_dentry = moved;
	rename.new_dentry = victim.lower;
	err = rename_lower(&rename, from, to, &new->d_name);
	if (victim.lower)
		leave_victim(&victim, new);
	touched(d_inode(old), moved, d_inode(moved));
	touched(old_dir, from, d_inode(from));
	touched(new_dir, to, d_inode(to));
	err = plait_lower_result(plait_stack(old_dir), from, err);
put:
	if (!IS_ERR(moved))
		dput(moved);
	if (!IS_ERR(to))
		dput(to);
	if (!IS_ERR(from))
		dput(from);
	return err;
}

const struct inode_operations plait_stack_dir_inode_ops = {
	.lookup		= plait_stack_lookup,
	.create		= stack_create,
	.mknod		= stack_mknod,
	.mkdir		= stack_mkdir,
	.symlink	= stack_symlink,
	.link		= stack_link,
	.unlink		= stack_remove,
	.rmdir		= stack_remove,
	.rename		= stack_rename,
	.permission	= plait_stack_permission,
	.getattr	= plait_stack_getattr,
	.setattr	= plait_stack_setattr,
	.listxattr	= plait_stack_listxattr,
	PLAIT_STACK_ACL_OPS
};

/* The tie keeps the lower inode, and so the text, for as long as the caller has the dentry. */
static const char *stack_get_link(struct dentry *dentry, struct inode *inode,
				  struct delayed_call *done)
{
	struct dentry *lower = dentry ? plait_named(dentry) : ERR_PTR(-ECHILD);
	const char *target;
	int err;

	if (IS_ERR(lower))
		return ERR_CAST(lower);
	target = vfs_get_link(lower, done);
	err = plait_lower_result(plait_stack(inode), lower, PTR_ERR_OR_ZERO(target));
	dput(lower);
	return err ? ERR_PTR(err) : target;
}

const struct inode_operations plait_stack_symlink_inode_ops = {
	.get_link	= stack_get_link,
	.permission	= plait_stack_permission,
	.getattr	= plait_stack_getattr,
	.setattr	= plait_stack_setattr,
	.listxattr	= plait_stack_listxattr,
};
