// SPDX-License-Identifier: GPL-2.0
/* Checking, showing and changing attributes. */

#include "io.h"

/* Makes an upcall that changes names or attributes, and whose reply has a fixed size. */
int plait_call_change(struct plait_mount *mount, struct plait_call *call, void *body, size_t size)
{
	int err;

	atomic64_inc_return(&mount->changes_begun);
	err = plait_call_into(mount, call, body, size);
	atomic64_inc_return(&mount->changes_ended);
	return err;
}

/* The same, about one inode and answered with its attributes. */
int plait_change(struct inode *inode, struct plait_call *call)
{
	struct plait_stamp stamp = plait_stamp(plait_mount(inode));
	struct plait_inode *pi = plait_inode(inode);
	struct plait_attr attr;
	int err;

	call->up.inode = pi->number;
	err = plait_call_change(plait_mount(inode), call, &attr, sizeof(attr));
	spin_lock(&pi->lock);
	if (!err && plait_attr_fits(inode, &attr))
		plait_store(pi, &attr); /* its version keeps older replies out from here on */
	WRITE_ONCE(pi->known, false); /* even a call that failed may have been carried out */
	forget_all_cached_acls(inode);
	spin_unlock(&pi->lock);
	return err ?: plait_apply(inode, &attr, &stamp);
}

/* Only regular files are opened at the server. The others keep their last attributes. */
static int unless_removed(struct inode *inode, int err)
{
	if (err != -ESTALE || (S_ISREG(inode->i_mode) && inode->i_nlink))
		return err;
	spin_lock(&plait_inode(inode)->lock);
	clear_nlink(inode);
	spin_unlock(&plait_inode(inode)->lock);
	return 0;
}

/* Brings the owner and the permissions up to date. Unlike the size, that asks no I/O server. */
int plait_know(struct inode *inode)
{
	struct plait_call call = { .up = { .op = PLAIT_OP_LEASE, .mode = PLAIT_NEED_ANY } };
	int err;

	do {
		if (plait_known(inode))
			return 0;
		err = plait_await_recall(inode) ?: plait_win(inode, &call);
	} while (err == -EAGAIN);
	if (!err) {
		plait_use_end(inode);
		kvfree(call.body);
	}
	return unless_removed(inode, err);
}

/* Brings all the attributes up to date. */
int plait_revalidate(struct inode *inode)
{
	struct plait_inode *pi = plait_inode(inode);
	struct plait_call call = { .up = { .op = PLAIT_OP_GETATTR, .inode = pi->number } };
	struct plait_mount *mount = plait_mount(inode);
	struct plait_stamp stamp = plait_stamp(mount);
	struct plait_attr attr;
	int err;

	if (plait_known(inode) && stamp.attr_as_of && READ_ONCE(pi->attr_as_of) == stamp.attr_as_of)
		return 0;
	err = plait_call_into(mount, &call, &attr, sizeof(attr)) ?:
	      plait_apply(inode, &attr, &stamp);
	if (!err)
		plait_note_survey(inode, &attr);
	return unless_removed(inode, err);
}

int plait_permission(struct plait_idmap *idmap, struct inode *inode, int mask)
{
	/* The open of a file that was just created asks for nothing. */
	if (!(mask & (MAY_READ | MAY_WRITE | MAY_EXEC)))
		return 0;
	if (!plait_known(inode)) {
		int err = mask & MAY_NOT_BLOCK ? -ECHILD : plait_know(inode);

		if (err)
			return err;
	}
	return generic_permission(idmap, inode, mask);
}

int plait_getattr(struct plait_idmap *idmap, const struct path *path, struct kstat *stat,
		  u32 mask, unsigned int flags)
{
	struct inode *inode = d_inode(path->dentry);
	struct plait_inode *pi = plait_inode(inode);
	int err = flags & AT_STATX_DONT_SYNC ? 0 : plait_revalidate(inode);

	if (err)
		return err;
	spin_lock(&pi->lock);
	plait_fillattr(idmap, inode, stat);
	/* An estimate, until the I/O servers have counted. */
	if (pi->lease == PLAIT_ALONE)
		stat->blocks = max(stat->blocks,
				   min(stat->blocks + pi->blocks_ahead,
				       round_up((u64)stat->size, PLAIT_BLOCK_SIZE) / 512));
	spin_unlock(&pi->lock);
	stat->ino = pi->number;
	if (S_ISREG(inode->i_mode))
		stat->blksize = PLAIT_IO_SIZE;
	return 0;
}

/* The VFS has worked out which set-id bits go, and so a mode, from one that may have been stale. */
static void redo_set_id(struct inode *inode, struct iattr *change)
{
	bool kills = change->ia_valid & (ATTR_KILL_SUID | ATTR_KILL_SGID);
	bool cuts = change->ia_valid & ATTR_SIZE;
	umode_t mode = READ_ONCE(inode->i_mode), left = mode & ~S_ISUID;

	if (!kills && !(cuts && mode & (S_ISUID | S_ISGID) && !capable(CAP_FSETID)))
		return;
	if (mode & 0010 || (change->ia_valid & ATTR_MODE && !(change->ia_mode & S_ISGID)))
		left &= ~S_ISGID;
	change->ia_valid &= ~ATTR_MODE;
	change->ia_mode = left;
	if (left != mode)
		change->ia_valid |= ATTR_MODE | (cuts ? ATTR_FORCE : 0);
}

/* Writes are stamped with a finer clock than the VFS's, and a later touch must not seem older. */
static void describe(const struct iattr *change, struct plait_upcall *up)
{
	struct timespec64 now;

	ktime_get_real_ts64(&now);
	if (change->ia_valid & ATTR_MODE) {
		up->flags |= PLAIT_SET_MODE;
		up->mode = change->ia_mode & S_IALLUGO;
	}
	if (change->ia_valid & ATTR_UID) {
		up->flags |= PLAIT_SET_UID;
		up->uid = from_kuid(&init_user_ns, change->ia_uid);
	}
	if (change->ia_valid & ATTR_GID) {
		up->flags |= PLAIT_SET_GID;
		up->gid = from_kgid(&init_user_ns, change->ia_gid);
	}
	if (change->ia_valid & ATTR_SIZE) {
		up->flags |= PLAIT_SET_SIZE;
		up->offset = change->ia_size;
	}
	if (change->ia_valid & ATTR_ATIME) {
		up->flags |= PLAIT_SET_ATIME;
		up->atime = plait_time(change->ia_valid & ATTR_ATIME_SET ? change->ia_atime : now);
	}
	/* The server stamps a truncation itself. */
	if (change->ia_valid & ATTR_MTIME && !(change->ia_valid & ATTR_SIZE)) {
		up->flags |= PLAIT_SET_MTIME;
		up->mtime = plait_time(change->ia_valid & ATTR_MTIME_SET ? change->ia_mtime : now);
	}
}

/* A truncation recalls this mount's lease too, and that empties the cache. */
int plait_setattr(struct plait_idmap *idmap, struct dentry *dentry, struct iattr *change)
{
	struct plait_call call = { .up.op = PLAIT_OP_SETATTR };
	struct inode *inode = d_inode(dentry);
	int err = plait_know(inode);

	if (err)
		return err;
	redo_set_id(inode, change);
	err = setattr_prepare(idmap, dentry, change);
	if (!err && change->ia_valid & ATTR_FILE && change->ia_valid & ATTR_SIZE)
		err = plait_bind(change->ia_file, &call);
	if (err)
		return err;
	describe(change, &call.up);
	/* A later commit would overwrite the time. */
	if (call.up.flags & PLAIT_SET_MTIME && S_ISREG(inode->i_mode))
		err = plait_settle(inode);
	err = err ?: plait_change(inode, &call);
	/* The private copies of pages past the end are left. */
	if (!err && call.up.flags & PLAIT_SET_SIZE && mapping_mapped(inode->i_mapping))
		unmap_mapping_range(inode->i_mapping, PAGE_ALIGN(call.up.offset), 0, true);
	return err;
}

const struct inode_operations plait_file_inode_ops = {
	.permission		= plait_permission,
	.getattr		= plait_getattr,
	.setattr		= plait_setattr,
	.listxattr		= plait_listxattr,
	.plait_get_acl_op	= plait_get_acl,
	.set_acl		= plait_set_acl,
};
