/* SPDX-License-Identifier: GPL-2.0 */
/* Inodes, and the operations that the VFS calls on them. */
#ifndef PLAIT_INODE_H
#define PLAIT_INODE_H

#include "mount.h"

/* The boot id under which a datafile's server confirmed writes that it has not synced. */
struct plait_witness {
	u64 boot_id;			/* 0 if there are none */
	u64 confirmed;			/* the inode's count at the last of them */
	u32 server;			/* a new layout moves a datafile, once it is empty */
};

/*
 * Locks nest in this order: i_rwsem, invalidate_lock, a folio, a strand's lock, an inode's lock,
 * the mount's lock.
 */
struct plait_inode {
	struct inode vfs;
	u64 number;
	wait_queue_head_t wait;		/* woken under the lock, when an I/O or a commit ends */
	struct list_head uncommitted;	/* under the mount's lock */

	spinlock_t lock;		/* guards all below, and the attributes in vfs */
	u64 version;
	u32 truncate_generation;
	u64 changes;			/* counts the times that cached bytes became suspect */
	u64 changes_purged;

	u64 tickets;			/* numbers the I/Os */
	struct list_head reads;		/* in flight, oldest first */
	struct list_head writes;
	u64 abandoned;			/* no later I/O belongs to a writer that was killed */

	u64 confirmed;			/* counts the writes that servers confirmed */
	u64 committed;			/* how many of them the metadata server knows of */
	bool committing;
	loff_t commit_end;
	u32 commit_generation;
	struct timespec64 written_at;
	struct plait_witness *witnesses;
	unsigned int witness_count;
};

static inline struct plait_inode *plait_inode(const struct inode *inode)
{
	return container_of(inode, struct plait_inode, vfs);
}

/*
 * Whether what is cached of an inode, or of a directory's names, may be used without asking.
 * That takes a lease, and the servers grant none.
 */
static inline bool plait_leased(const struct inode *inode)
{
	return false;
}

static inline struct plait_time plait_time(struct timespec64 time)
{
	return (struct plait_time){ .seconds = time.tv_sec, .nanos = time.tv_nsec };
}

/* Who brought about the attributes in a reply. */
enum plait_origin { PLAIT_OBSERVED, PLAIT_OWN_CHANGE };

/* inode.c */
extern const struct inode_operations plait_file_inode_ops;
struct inode *plait_iget(struct super_block *sb, const struct plait_attr *attr);
int plait_apply(struct inode *inode, const struct plait_attr *attr, enum plait_origin origin);
int plait_call_on(struct inode *inode, struct plait_call *call, enum plait_origin origin);
int plait_revalidate(struct inode *inode);
void plait_touch(struct inode *inode);
void plait_extend(struct inode *inode, loff_t end);
int plait_permission(struct plait_idmap *idmap, struct inode *inode, int mask);
int plait_getattr(struct plait_idmap *idmap, const struct path *path, struct kstat *stat,
		  u32 mask, unsigned int flags);
int plait_setattr(struct plait_idmap *idmap, struct dentry *dentry, struct iattr *change);

/* name.c */
extern const struct dentry_operations plait_dentry_ops;
extern const struct inode_operations plait_dir_inode_ops;
extern const struct inode_operations plait_symlink_inode_ops;

/* dir.c */
extern const struct file_operations plait_dir_ops;

/* file.c */
extern const struct file_operations plait_file_ops;
extern const struct address_space_operations plait_cache_ops;

/* mmap.c */
int plait_mmap(struct file *file, struct vm_area_struct *vma);

/* read.c */
int plait_read_folio(struct file *file, struct folio *folio);
void plait_readahead(struct readahead_control *ahead);
int plait_purge(struct inode *inode);
ssize_t plait_read_iter(struct kiocb *iocb, struct iov_iter *to);
ssize_t plait_splice_read(struct file *file, loff_t *pos, struct pipe_inode_info *pipe,
			  size_t size, unsigned int flags);

/* write.c */
ssize_t plait_write_iter(struct kiocb *iocb, struct iov_iter *from);

/* writeback.c */
int plait_prepare_dirty(struct folio *folio, size_t from, size_t to);
void plait_mark_dirty(struct file *file, struct folio *folio, size_t from, size_t to);
int plait_writepages(struct address_space *mapping, struct writeback_control *control);
int plait_launder_folio(struct folio *folio);
void plait_invalidate_folio(struct folio *folio, size_t offset, size_t length);
bool plait_release_folio(struct folio *folio, gfp_t gfp);
int plait_write_back(struct inode *inode, loff_t first, loff_t last);

/* commit.c */
int plait_witnesses_reserve(struct inode *inode, unsigned int width);
int plait_commit(struct inode *inode);
void plait_committer(struct work_struct *work);
int plait_settle(struct inode *inode);

#endif
