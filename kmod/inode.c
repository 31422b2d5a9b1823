// SPDX-License-Identifier: GPL-2.0
/* Inodes and their attributes. */

#include "io.h"

static bool time_valid(const struct plait_time *time)
{
	return time->nanos < NSEC_PER_SEC;
}

static struct timespec64 timespec_of(const struct plait_time *time)
{
	return (struct timespec64){ .tv_sec = time->seconds, .tv_nsec = time->nanos };
}

static bool attr_valid(const struct plait_attr *attr)
{
	return attr->inode && attr->size <= MAX_LFS_FILESIZE && attr->mode <= U16_MAX &&
	       fs_umode_to_ftype(attr->mode) != FT_UNKNOWN && time_valid(&attr->atime) &&
	       time_valid(&attr->mtime) && time_valid(&attr->ctime);
}

/* Whether this mount has writes that the metadata server has yet to hear of. */
static bool ahead_of_server(struct plait_inode *pi)
{
	lockdep_assert_held(&pi->lock);
	return mapping_tagged(pi->vfs.i_mapping, PAGECACHE_TAG_DIRTY) ||
	       !list_empty(&pi->writes) || pi->committed != pi->confirmed;
}

static void store(struct plait_inode *pi, const struct plait_attr *attr)
{
	struct inode *inode = &pi->vfs;

	pi->version = attr->version;
	WRITE_ONCE(pi->truncate_generation, attr->truncate_generation);
	inode->i_mode = attr->mode;
	inode->i_uid = make_kuid(&init_user_ns, attr->uid);
	inode->i_gid = make_kgid(&init_user_ns, attr->gid);
	inode->i_blocks = attr->blocks;
	set_nlink(inode, attr->links);
	plait_set_atime(inode, timespec_of(&attr->atime));
	if (ahead_of_server(pi)) {
		i_size_write(inode, max_t(loff_t, inode->i_size, attr->size));
		return;
	}
	i_size_write(inode, attr->size);
	plait_set_mtime(inode, timespec_of(&attr->mtime));
	plait_set_ctime(inode, timespec_of(&attr->ctime));
}

/*
 * Takes in the attributes from a reply, unless newer ones overtook it. Any step of the version
 * but the one that the caller made may stand for another client's write.
 */
int plait_apply(struct inode *inode, const struct plait_attr *attr, enum plait_origin origin)
{
	struct plait_inode *pi = plait_inode(inode);

	if (!attr_valid(attr) || attr->inode != pi->number || inode_wrong_type(inode, attr->mode))
		return -EIO;
	spin_lock(&pi->lock);
	if (attr->version >= pi->version) {
		if (attr->version - pi->version > (origin == PLAIT_OWN_CHANGE ? 1 : 0))
			pi->changes++;
		store(pi, attr);
	}
	spin_unlock(&pi->lock);
	return 0;
}

/* Makes an upcall about an inode that is answered with its attributes. */
int plait_call_on(struct inode *inode, struct plait_call *call, enum plait_origin origin)
{
	struct plait_attr attr;

	call->up.inode = plait_inode(inode)->number;
	return plait_call_into(plait_mount(inode), call, &attr, sizeof(attr)) ?:
	       plait_apply(inode, &attr, origin);
}

int plait_revalidate(struct inode *inode)
{
	struct plait_call call = { .up.op = PLAIT_OP_GETATTR };
	int err = plait_leased(inode) ? 0 : plait_call_on(inode, &call, PLAIT_OBSERVED);

	/* What this mount removed keeps its last attributes, for those who still hold it. */
	return err == -ESTALE && !inode->i_nlink ? 0 : err;
}

/* Notes the time of a write, for the next commit. */
void plait_touch(struct inode *inode)
{
	struct plait_inode *pi = plait_inode(inode);

	spin_lock(&pi->lock);
	ktime_get_real_ts64(&pi->written_at);
	plait_set_mtime(inode, pi->written_at);
	plait_set_ctime(inode, pi->written_at);
	spin_unlock(&pi->lock);
}

/* The bytes up to end must be dirty or in flight already, or a reply could undo this. */
void plait_extend(struct inode *inode, loff_t end)
{
	struct plait_inode *pi = plait_inode(inode);

	spin_lock(&pi->lock);
	if (end > inode->i_size)
		i_size_write(inode, end);
	spin_unlock(&pi->lock);
}

static int has_number(struct inode *inode, void *number)
{
	return plait_inode(inode)->number == *(u64 *)number;
}

static int set_number(struct inode *inode, void *number)
{
	plait_inode(inode)->number = *(u64 *)number;
	return 0;
}

static void set_up(struct inode *inode, const struct plait_attr *attr)
{
	inode->i_ino = attr->inode;
	inode->i_mode = attr->mode;
	inode->i_flags |= S_NOATIME | S_NOCMTIME;
	inode->i_op = &plait_file_inode_ops;
	if (S_ISREG(attr->mode)) {
		inode->i_fop = &plait_file_ops;
		inode->i_mapping->a_ops = &plait_cache_ops;
	} else if (S_ISDIR(attr->mode)) {
		inode->i_op = &plait_dir_inode_ops;
		inode->i_fop = &plait_dir_ops;
	} else if (S_ISLNK(attr->mode)) {
		inode->i_op = &plait_symlink_inode_ops;
	} else {
		init_special_inode(inode, attr->mode, new_decode_dev(attr->device));
	}
}

struct inode *plait_iget(struct super_block *sb, const struct plait_attr *attr)
{
	u64 number = attr->inode;
	struct inode *inode;
	int err;

	if (!attr_valid(attr))
		return ERR_PTR(-EIO);
	inode = iget5_locked(sb, number, has_number, set_number, &number);
	if (!inode)
		return ERR_PTR(-ENOMEM);
	if (inode->i_state & I_NEW) {
		set_up(inode, attr);
		plait_apply(inode, attr, PLAIT_OBSERVED);
		unlock_new_inode(inode);
		return inode;
	}
	err = plait_apply(inode, attr, PLAIT_OBSERVED);
	if (err) {
		iput(inode);
		return ERR_PTR(err);
	}
	return inode;
}

int plait_permission(struct plait_idmap *idmap, struct inode *inode, int mask)
{
	/* The open of a file that was just created asks for nothing. */
	if (!(mask & (MAY_READ | MAY_WRITE | MAY_EXEC)))
		return 0;
	if (mask & MAY_NOT_BLOCK && !plait_leased(inode))
		return -ECHILD;
	return plait_revalidate(inode) ?: generic_permission(idmap, inode, mask);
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
	/* Programs take a file without blocks for one hole. */
	if (ahead_of_server(pi))
		stat->blocks = max_t(u64, stat->blocks, DIV_ROUND_UP_ULL(stat->size, 512));
	spin_unlock(&pi->lock);
	stat->ino = pi->number;
	if (S_ISREG(inode->i_mode))
		stat->blksize = PLAIT_IO_SIZE;
	return 0;
}

static void describe(const struct iattr *change, struct plait_upcall *up)
{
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
		up->atime = plait_time(change->ia_atime);
	}
	/* The server stamps a truncation itself, with a finer clock than the VFS's. */
	if (change->ia_valid & ATTR_MTIME && !(change->ia_valid & ATTR_SIZE)) {
		up->flags |= PLAIT_SET_MTIME;
		up->mtime = plait_time(change->ia_mtime);
	}
}

/* With i_rwsem and invalidate_lock held and the file settled, no folio can be filled or dirtied. */
static int set_size(struct inode *inode, struct plait_call *call)
{
	int err;

	if (down_write_killable(&inode->i_mapping->invalidate_lock))
		return -EINTR;
	err = plait_settle(inode) ?: plait_wait_reads(inode) ?:
	      plait_call_on(inode, call, PLAIT_OWN_CHANGE);
	if (!err) {
		spin_lock(&plait_inode(inode)->lock);
		i_size_write(inode, call->up.offset);
		spin_unlock(&plait_inode(inode)->lock);
		truncate_pagecache(inode, call->up.offset);
	}
	filemap_invalidate_unlock(inode->i_mapping);
	return err;
}

int plait_setattr(struct plait_idmap *idmap, struct dentry *dentry, struct iattr *change)
{
	struct plait_call call = { .up.op = PLAIT_OP_SETATTR };
	struct inode *inode = d_inode(dentry);
	int err = plait_revalidate(inode) ?: setattr_prepare(idmap, dentry, change);

	if (err)
		return err;
	describe(change, &call.up);
	if (call.up.flags & PLAIT_SET_SIZE)
		return set_size(inode, &call);
	/* A later commit would overwrite the time. */
	if (call.up.flags & PLAIT_SET_MTIME && S_ISREG(inode->i_mode))
		err = plait_settle(inode);
	return err ?: plait_call_on(inode, &call, PLAIT_OWN_CHANGE);
}

const struct inode_operations plait_file_inode_ops = {
	.permission	= plait_permission,
	.getattr	= plait_getattr,
	.setattr	= plait_setattr,
};
