// SPDX-License-Identifier: GPL-2.0
/* Changes of names, each of which is one upcall, and symbolic links. */

#include <linux/namei.h>
#include <linux/slab.h>

#include "inode.h"

static void set_owner(struct plait_call *call)
{
	call->up.uid = from_kuid(&init_user_ns, current_fsuid());
	call->up.gid = from_kgid(&init_user_ns, current_fsgid());
}

/* The server applies the umask, or else a default ACL, and a set-group-id directory's group. */
static struct inode *make_inode(struct inode *dir, const struct qstr *name, umode_t mode,
				dev_t device, const char *target)
{
	struct plait_stamp stamp = plait_stamp(plait_mount(dir));
	struct plait_call call = {
		.up.mode = mode,
		.up.umask = current_umask(),
		.up.device = new_encode_dev(device),
		.up.text_size = target ? strlen(target) : 0,
		.text = target,
	};
	struct plait_attr attr;
	int err;

	set_owner(&call);
	plait_address(&call, PLAIT_OP_MAKE, dir, name);
	err = plait_call_change(plait_mount(dir), &call, &attr, sizeof(attr));
	if (!err && (attr.mode ^ mode) & S_IFMT)
		err = -EIO;
	return err ? ERR_PTR(err) : plait_iget(dir->i_sb, &attr, &stamp);
}

static int make(struct inode *dir, struct dentry *dentry, umode_t mode, dev_t device,
		const char *target)
{
	unsigned long generation = plait_rename_begin(dir, dentry);
	struct inode *inode = make_inode(dir, &dentry->d_name, mode, device, target);
	struct dentry *alias;

	plait_rename_end(dir);
	if (IS_ERR(inode))
		return PTR_ERR(inode);
	/* Another client may have moved a new directory to where a lookup has found it already. */
	d_drop(dentry);
	WRITE_ONCE(dentry->d_time, generation);
	alias = d_splice_alias(inode, dentry);
	if (IS_ERR(alias))
		return PTR_ERR(alias);
	dput(alias);
	return 0;
}

static int plait_create(struct plait_idmap *idmap, struct inode *dir, struct dentry *dentry,
			umode_t mode, bool exclusive)
{
	return make(dir, dentry, mode | S_IFREG, 0, NULL);
}

/*
 * Opens nothing itself. It is here to tell the VFS whether the file is new: one that another client
 * made first needs its permissions checked, and its truncation.
 */
static int plait_atomic_open(struct inode *dir, struct dentry *dentry, struct file *file,
			     unsigned int flags, umode_t mode)
{
	bool look = d_in_lookup(dentry);
	int err;

	for (;; look = true) {
		struct dentry *found = look ? plait_lookup(dir, dentry, 0) : NULL;

		if (IS_ERR(found))
			return PTR_ERR(found);
		if (found || d_really_is_positive(dentry) || !(flags & O_CREAT))
			return finish_no_open(file, found);
		err = make(dir, dentry, mode | S_IFREG, 0, NULL);
		if (err != -EEXIST || flags & O_EXCL)
			break;
		d_drop(dentry);
	}
	if (err)
		return err;
	file->f_mode |= FMODE_CREATED;
	return finish_no_open(file, NULL);
}

static int plait_tmpfile(struct plait_idmap *idmap, struct inode *dir, struct file *file,
			 umode_t mode)
{
	const struct qstr nameless = {};
	struct inode *inode = make_inode(dir, &nameless, mode | S_IFREG, 0, NULL);

	if (IS_ERR(inode))
		return PTR_ERR(inode);
	set_nlink(inode, 1); /* for d_tmpfile() to take away */
	d_tmpfile(file, inode);
	return finish_open_simple(file, 0);
}

static int plait_mknod(struct plait_idmap *idmap, struct inode *dir, struct dentry *dentry,
		       umode_t mode, dev_t device)
{
	return make(dir, dentry, mode, device, NULL);
}

static int plait_mkdir(struct plait_idmap *idmap, struct inode *dir, struct dentry *dentry,
		       umode_t mode)
{
	return make(dir, dentry, mode | S_IFDIR, 0, NULL);
}

static int plait_symlink(struct plait_idmap *idmap, struct inode *dir, struct dentry *dentry,
			 const char *target)
{
	return make(dir, dentry, S_IFLNK | 0777, 0, target);
}

static int plait_link(struct dentry *old, struct inode *dir, struct dentry *dentry)
{
	struct inode *inode = d_inode(old);
	struct plait_call call = { .up.other = plait_inode(inode)->number };
	unsigned long generation = plait_rename_begin(dir, dentry);
	struct plait_attr attr;
	int err;

	plait_address(&call, PLAIT_OP_LINK, dir, &dentry->d_name);
	err = plait_call_change(plait_mount(dir), &call, &attr, sizeof(attr)) ?:
	      plait_apply(inode, &attr, NULL);
	plait_rename_end(dir);
	if (err)
		return err;
	ihold(inode);
	d_drop(dentry);
	WRITE_ONCE(dentry->d_time, generation);
	d_add(dentry, inode);
	return 0;
}

/*
 * Makes an upcall that takes a name from victim, if there is one, and lowers its count of links so
 * that it leaves the cache with its last name. Attributes that came meanwhile may have done so.
 */
static int call_removing(struct inode *dir, struct plait_call *call, struct inode *victim)
{
	struct plait_inode *pi = victim ? plait_inode(victim) : NULL;
	u64 version = pi ? READ_ONCE(pi->version) : 0;
	int err = plait_call_change(plait_mount(dir), call, NULL, 0);

	if (err || !pi)
		return err;
	spin_lock(&pi->lock);
	if (S_ISDIR(victim->i_mode))
		clear_nlink(victim);
	else if (pi->version == version && victim->i_nlink)
		drop_nlink(victim);
	WRITE_ONCE(pi->attr_as_of, 0);
	spin_unlock(&pi->lock);
	return 0;
}

static int plait_remove(struct inode *dir, struct dentry *dentry)
{
	enum plait_op op = d_is_dir(dentry) ? PLAIT_OP_RMDIR : PLAIT_OP_UNLINK;
	struct plait_call call = {};
	int err;

	plait_address(&call, op, dir, &dentry->d_name);
	plait_rename_begin(dir, dentry);
	err = call_removing(dir, &call, d_inode(dentry));
	plait_rename_end(dir);
	return err;
}

static int plait_rename(struct plait_idmap *idmap, struct inode *from_dir, struct dentry *from,
			struct inode *to_dir, struct dentry *to, unsigned int flags)
{
	struct plait_call call = {
		.up.other = plait_inode(to_dir)->number,
		.up.flags = flags,
		.up.text_size = to->d_name.len,
		.text = to->d_name.name,
	};
	int err;

	set_owner(&call);
	plait_address(&call, PLAIT_OP_RENAME, from_dir, &from->d_name);
	plait_rename_begin(from_dir, from);
	plait_rename_begin(to_dir, to);
	err = call_removing(from_dir, &call, flags & RENAME_EXCHANGE ? NULL : d_inode(to));
	plait_rename_end(from_dir);
	plait_rename_end(to_dir);
	return err;
}

const struct inode_operations plait_dir_inode_ops = {
	.lookup			= plait_lookup,
	.atomic_open		= plait_atomic_open,
	.create			= plait_create,
	.tmpfile		= plait_tmpfile,
	.mknod			= plait_mknod,
	.mkdir			= plait_mkdir,
	.symlink		= plait_symlink,
	.link			= plait_link,
	.unlink			= plait_remove,
	.rmdir			= plait_remove,
	.rename			= plait_rename,
	.permission		= plait_permission,
	.getattr		= plait_getattr,
	.setattr		= plait_setattr,
	.listxattr		= plait_listxattr,
	.plait_get_acl_op	= plait_get_acl,
	.set_acl		= plait_set_acl,
};

/* A target never changes, so it stays in i_link, where the VFS looks first. */
static const char *plait_get_link(struct dentry *dentry, struct inode *inode,
				  struct delayed_call *done)
{
	struct plait_call call = {
		.up = { .op = PLAIT_OP_READLINK, .inode = plait_inode(inode)->number },
	};
	char *target = READ_ONCE(inode->i_link);
	int err;

	if (target || !dentry)
		return target ?: ERR_PTR(-ECHILD);
	err = plait_call(plait_mount(inode), &call);
	if (err)
		return ERR_PTR(err);
	if (!call.body_size || call.body_size >= PATH_MAX || memchr(call.body, 0, call.body_size))
		target = ERR_PTR(-EIO);
	else
		target = kmemdup_nul(call.body, call.body_size, GFP_KERNEL) ?: ERR_PTR(-ENOMEM);
	kvfree(call.body);
	if (!IS_ERR(target) && cmpxchg(&inode->i_link, NULL, target))
		set_delayed_call(done, kfree_link, target);
	return target;
}

const struct inode_operations plait_symlink_inode_ops = {
	.get_link	= plait_get_link,
	.getattr	= plait_getattr,
	.setattr	= plait_setattr,
	.listxattr	= plait_listxattr,
};
