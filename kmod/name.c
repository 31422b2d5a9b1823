// SPDX-License-Identifier: GPL-2.0
/* Operations on names. Each is one upcall. */

#include <linux/namei.h>
#include <linux/slab.h>

#include "inode.h"

static void address(struct plait_call *call, enum plait_op op, struct inode *dir,
		    const struct qstr *name)
{
	call->up.op = op;
	call->up.inode = plait_inode(dir)->number;
	call->up.name_size = name->len;
	call->name = name->name;
}

static int look_up(struct inode *dir, const struct qstr *name, struct plait_attr *attr)
{
	struct plait_call call = {};

	address(&call, PLAIT_OP_LOOKUP, dir, name);
	return plait_call_into(plait_mount(dir), &call, attr, sizeof(*attr));
}

static int still_names(struct inode *dir, struct dentry *dentry, struct inode *inode)
{
	struct name_snapshot snapshot;
	struct plait_attr attr;
	int err;

	take_dentry_name_snapshot(&snapshot, dentry);
	err = look_up(dir, &snapshot.name, &attr);
	release_dentry_name_snapshot(&snapshot);
	if (err == -ENOENT || err == -ESTALE)
		return 0;
	return err ?: !plait_apply(inode, &attr, PLAIT_OBSERVED);
}

static int plait_d_revalidate(struct dentry *dentry, unsigned int flags)
{
	struct dentry *parent;
	int valid;

	if (flags & LOOKUP_RCU)
		return -ECHILD;
	parent = dget_parent(dentry);
	if (plait_leased(d_inode(parent)))
		valid = 1;
	else if (d_really_is_negative(dentry))
		valid = 0;
	else
		valid = still_names(d_inode(parent), dentry, d_inode(dentry));
	dput(parent);
	return valid;
}

const struct dentry_operations plait_dentry_ops = {
	.d_revalidate	= plait_d_revalidate,
};

static struct dentry *plait_lookup(struct inode *dir, struct dentry *dentry, unsigned int flags)
{
	struct plait_attr attr;
	int err = look_up(dir, &dentry->d_name, &attr);

	if (err && err != -ENOENT)
		return ERR_PTR(err);
	return d_splice_alias(err ? NULL : plait_iget(dir->i_sb, &attr), dentry);
}

static int attach(struct inode *dir, struct dentry *dentry, const struct plait_attr *attr)
{
	struct dentry *alias;

	/* Another client may have moved a new directory to where a lookup has found it already. */
	d_drop(dentry);
	alias = d_splice_alias(plait_iget(dir->i_sb, attr), dentry);
	if (IS_ERR(alias))
		return PTR_ERR(alias);
	dput(alias);
	return 0;
}

static int make(struct inode *dir, struct dentry *dentry, umode_t mode, dev_t device,
		const char *target)
{
	bool inherits = dir->i_mode & S_ISGID;
	struct plait_call call = {
		.up.mode = inherits && S_ISDIR(mode) ? mode | S_ISGID : mode,
		.up.uid = from_kuid(&init_user_ns, current_fsuid()),
		.up.gid = from_kgid(&init_user_ns, inherits ? dir->i_gid : current_fsgid()),
		.up.device = new_encode_dev(device),
		.up.text_size = target ? strlen(target) : 0,
		.text = target,
	};
	struct plait_attr attr;
	int err;

	address(&call, PLAIT_OP_MAKE, dir, &dentry->d_name);
	err = plait_call_into(plait_mount(dir), &call, &attr, sizeof(attr));
	if (err)
		return err;
	if ((attr.mode ^ mode) & S_IFMT)
		return -EIO;
	return attach(dir, dentry, &attr);
}

/*
 * Another client took the name first. The VFS neither checks permissions on a file that it had
 * made, nor truncates it, so only one that needs neither can stand in. On ESTALE it walks again.
 */
static int adopt(struct inode *dir, struct dentry *dentry)
{
	struct plait_attr attr;
	int err = look_up(dir, &dentry->d_name, &attr);

	if (err)
		return err;
	if (!S_ISREG(attr.mode) || attr.size || (attr.mode & 0600) != 0600 ||
	    attr.uid != from_kuid(&init_user_ns, current_fsuid()))
		return -ESTALE;
	return attach(dir, dentry, &attr);
}

static int plait_create(struct plait_idmap *idmap, struct inode *dir, struct dentry *dentry,
			umode_t mode, bool exclusive)
{
	int err;

	do {
		err = make(dir, dentry, mode | S_IFREG, 0, NULL);
		if (err != -EEXIST || exclusive)
			return err;
		err = adopt(dir, dentry);
	} while (err == -ENOENT);
	return err;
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
	struct plait_attr attr;
	int err;

	address(&call, PLAIT_OP_LINK, dir, &dentry->d_name);
	err = plait_call_into(plait_mount(dir), &call, &attr, sizeof(attr)) ?:
	      plait_apply(inode, &attr, PLAIT_OWN_CHANGE);
	if (err)
		return err;
	ihold(inode);
	d_instantiate(dentry, inode);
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
	int err = plait_call_into(plait_mount(dir), call, NULL, 0);

	if (err || !pi)
		return err;
	spin_lock(&pi->lock);
	if (S_ISDIR(victim->i_mode))
		clear_nlink(victim);
	else if (pi->version == version && victim->i_nlink)
		drop_nlink(victim);
	spin_unlock(&pi->lock);
	return 0;
}

static int plait_remove(struct inode *dir, struct dentry *dentry)
{
	struct plait_call call = {};

	address(&call, d_is_dir(dentry) ? PLAIT_OP_RMDIR : PLAIT_OP_UNLINK, dir, &dentry->d_name);
	return call_removing(dir, &call, d_inode(dentry));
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

	if (flags & ~(RENAME_NOREPLACE | RENAME_EXCHANGE))
		return -EINVAL;
	address(&call, PLAIT_OP_RENAME, from_dir, &from->d_name);
	return call_removing(from_dir, &call, flags & RENAME_EXCHANGE ? NULL : d_inode(to));
}

const struct inode_operations plait_dir_inode_ops = {
	.lookup		= plait_lookup,
	.create		= plait_create,
	.mknod		= plait_mknod,
	.mkdir		= plait_mkdir,
	.symlink	= plait_symlink,
	.link		= plait_link,
	.unlink		= plait_remove,
	.rmdir		= plait_remove,
	.rename		= plait_rename,
	.permission	= plait_permission,
	.getattr	= plait_getattr,
	.setattr	= plait_setattr,
};

static const char *plait_get_link(struct dentry *dentry, struct inode *inode,
				  struct delayed_call *done)
{
	struct plait_call call = {
		.up = { .op = PLAIT_OP_READLINK, .inode = plait_inode(inode)->number },
	};
	char *target;
	int err;

	if (!dentry)
		return ERR_PTR(-ECHILD);
	err = plait_call(plait_mount(inode), &call);
	if (err)
		return ERR_PTR(err);
	if (!call.body_size || call.body_size > PLAIT_MAX_TEXT ||
	    memchr(call.body, 0, call.body_size))
		target = ERR_PTR(-EIO);
	else
		target = kmemdup_nul(call.body, call.body_size, GFP_KERNEL) ?: ERR_PTR(-ENOMEM);
	kvfree(call.body);
	if (!IS_ERR(target))
		set_delayed_call(done, kfree_link, target);
	return target;
}

const struct inode_operations plait_symlink_inode_ops = {
	.get_link	= plait_get_link,
	.getattr	= plait_getattr,
	.setattr	= plait_setattr,
};
