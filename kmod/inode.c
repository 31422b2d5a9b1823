// SPDX-License-Identifier: GPL-2.0
/* Inodes, and how the attributes in replies and the writes of this mount come together in them. */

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
	       time_valid(&attr->mtime) && time_valid(&attr->ctime) && attr->lease <= PLAIT_ALONE;
}

bool plait_attr_fits(struct inode *inode, const struct plait_attr *attr)
{
	return attr_valid(attr) && attr->inode == plait_inode(inode)->number &&
	       !inode_wrong_type(inode, attr->mode);
}

/* Whether this mount has writes that the metadata server has yet to hear of. */
bool plait_ahead(struct plait_inode *pi)
{
	lockdep_assert_held(&pi->lock);
	return mapping_tagged(pi->vfs.i_mapping, PAGECACHE_TAG_DIRTY) ||
	       !list_empty(&pi->writes) || pi->committed != pi->confirmed;
}

static struct timespec64 later(struct timespec64 a, struct timespec64 b)
{
	return timespec64_compare(&a, &b) > 0 ? a : b;
}

/* Replies about a file that several clients write share a version, and overtake each other. */
static void store_content(struct plait_inode *pi, const struct plait_attr *attr)
{
	struct timespec64 mtime = timespec_of(&attr->mtime), ctime = timespec_of(&attr->ctime);
	bool ahead = plait_ahead(pi), exact = plait_caches(attr->lease) || pi->size_void;
	struct inode *inode = &pi->vfs;
	loff_t size = attr->size;

	if (plait_caches(attr->lease) || attr->truncate_generation != pi->truncate_generation)
		pi->surveyed = 0;
	size = max(size, pi->surveyed);
	if (S_ISREG(inode->i_mode) && attr->truncate_generation == pi->truncate_generation &&
	    (ahead || !exact))
		size = max(size, inode->i_size);
	i_size_write(inode, size);
	pi->size_void &= ahead;
	if (ahead && pi->lease == PLAIT_ALONE) {
		mtime = pi->written_at;
		ctime = later(ctime, mtime);
	} else if (!exact && attr->version == pi->version) {
		mtime = later(mtime, pi->mtime);
		ctime = later(ctime, pi->ctime);
	}
	pi->mtime = mtime;
	pi->ctime = ctime;
	plait_set_mtime(inode, mtime);
	plait_set_ctime(inode, ctime);
}

/* An eviction loses deferred changes, and the versions that they had. */
static bool overtaken(struct plait_inode *pi, const struct plait_attr *attr)
{
	if (attr->session == pi->session)
		return attr->version < pi->version;
	return pi->version && attr->session != READ_ONCE(plait_mount(&pi->vfs)->session);
}

/* Takes in attributes that fit, unless newer ones overtook them. */
bool plait_store(struct plait_inode *pi, const struct plait_attr *attr)
{
	struct inode *inode = &pi->vfs;

	lockdep_assert_held(&pi->lock);
	if (overtaken(pi, attr))
		return false;
	store_content(pi, attr);
	pi->version = attr->version;
	pi->session = attr->session;
	WRITE_ONCE(pi->truncate_generation, attr->truncate_generation);
	inode->i_mode = attr->mode;
	inode->i_uid = make_kuid(&init_user_ns, attr->uid);
	inode->i_gid = make_kgid(&init_user_ns, attr->gid);
	inode->i_blocks = attr->blocks;
	set_nlink(inode, attr->links);
	plait_set_atime(inode, timespec_of(&attr->atime));
	return true;
}

/* Takes in the attributes from a reply, and with a stamp the right to cache that comes along. */
int plait_apply(struct inode *inode, const struct plait_attr *attr,
		const struct plait_stamp *stamp)
{
	struct plait_mount *mount = plait_mount(inode);
	struct plait_inode *pi = plait_inode(inode);

	if (!plait_attr_fits(inode, attr))
		return -EIO;
	spin_lock(&pi->lock);
	if (plait_store(pi, attr) && stamp && plait_caches(attr->lease) && !pi->lost &&
	    pi->recall == PLAIT_HELD && pi->lease != PLAIT_SHARED && !plait_voided(mount, stamp) &&
	    atomic64_read(plait_recalled(mount, pi->number)) <= stamp->clock) {
		WRITE_ONCE(pi->lease, pi->lease ?: PLAIT_READ); /* writing takes an access too */
		plait_take_lease(pi, attr, stamp);
	}
	spin_unlock(&pi->lock);
	return 0;
}

/*
 * Only a survey counts what others have written and not committed. Its caller relies on that size,
 * even if a commit has overtaken the reply, or a new shared lease brings the recorded one.
 */
void plait_note_survey(struct inode *inode, const struct plait_attr *attr)
{
	struct plait_inode *pi = plait_inode(inode);

	if (!S_ISREG(inode->i_mode) || plait_caches(attr->lease))
		return;
	spin_lock(&pi->lock);
	if (attr->truncate_generation == pi->truncate_generation && !plait_caches(pi->lease)) {
		pi->surveyed = max_t(loff_t, pi->surveyed, attr->size);
		i_size_write(inode, max(inode->i_size, pi->surveyed));
	}
	spin_unlock(&pi->lock);
}

/* Notes, for the next commit, a write that is about to be made under a use of the lease. */
void plait_note_write(struct inode *inode, loff_t pos, size_t length)
{
	struct plait_inode *pi = plait_inode(inode);
	u64 blocks = DIV_ROUND_UP_ULL(pos % PLAIT_BLOCK_SIZE + length, PLAIT_BLOCK_SIZE);

	spin_lock(&pi->lock);
	pi->gaps |= pos > inode->i_size;
	pi->blocks_ahead += blocks * (PLAIT_BLOCK_SIZE / 512);
	ktime_get_real_ts64(&pi->written_at);
	if (pi->lease == PLAIT_ALONE) {
		plait_set_mtime(inode, pi->written_at);
		plait_set_ctime(inode, pi->written_at);
	}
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

static bool try_turn(struct plait_inode *pi, bool *taken)
{
	bool free;

	spin_lock(&pi->lock);
	free = !*taken;
	*taken = true;
	spin_unlock(&pi->lock);
	return free;
}

/* Waits to set a flag of the inode's, as for a mutex, but no longer than the task's patience. */
int plait_take_turn(struct plait_inode *pi, bool *taken)
{
	return plait_waited(wait_event_killable_timeout(pi->wait, try_turn(pi, taken),
							plait_patience(plait_mount(&pi->vfs))));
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
	plait_inode(inode)->size_void = true;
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

/* Returns a reference to an inode that is in memory, or NULL. */
struct inode *plait_ifind(struct super_block *sb, u64 number)
{
	return ilookup5(sb, number, has_number, &number);
}

struct inode *plait_iget(struct super_block *sb, const struct plait_attr *attr,
			 const struct plait_stamp *stamp)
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
		plait_apply(inode, attr, stamp);
		unlock_new_inode(inode);
		return inode;
	}
	err = plait_apply(inode, attr, stamp);
	if (err) {
		iput(inode);
		return ERR_PTR(err);
	}
	return inode;
}
