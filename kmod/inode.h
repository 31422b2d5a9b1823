/* SPDX-License-Identifier: GPL-2.0 */
/* Inodes, and the operations that the VFS calls on them. */
#ifndef PLAIT_INODE_H
#define PLAIT_INODE_H

#include "mount.h"

enum plait_recall_state {
	PLAIT_HELD,
	PLAIT_DRAINING,			/* no use of the lease begins */
	PLAIT_PURGING,			/* none is left, and no folio is filled */
};

/*
 * Locks nest in this order: i_rwsem, mmap_lock, a use of the lease, invalidate_lock, a folio, a
 * strand's lock, an inode's lock, the mount's lock. A recall takes neither of the first two, and
 * waits for the uses. So a use neither faults nor makes an upcall that may wait for another client.
 */
struct plait_inode {
	struct inode vfs;
	u64 number;
	wait_queue_head_t wait;		/* woken under the lock, when an I/O or a commit ends */
	struct list_head uncommitted;	/* under the mount's lock */
	atomic_t users;			/* of the lease */
	atomic_long_t dirty;		/* folios with a record of their dirty bytes */
	struct mutex refreshing;	/* makes many outdated requests share one upcall */

	spinlock_t lock;		/* guards all below, and the attributes in vfs */
	u64 version;
	u64 session;			/* that counted it */
	u32 truncate_generation;
	struct timespec64 mtime;	/* as last stored */
	struct timespec64 ctime;
	bool size_void;			/* it may count writes that were lost */
	loff_t surveyed;		/* a size that it has had since it was last cached or cut */
	u64 failures;			/* counts the times that cached bytes became suspect */
	u64 failures_purged;
	int failure;			/* the error behind the last of them */

	enum plait_lease lease;
	enum plait_recall_state recall;
	unsigned long generation;	/* of the lease, unique in the mount; 0 without one */
	unsigned int renames;		/* of any kind, in a directory: odd during each */
	bool known;			/* the lease covers the owner, the mode and the ACLs here */
	bool bare;			/* and there is no extended attribute */
	u64 attr_as_of;			/* 1 + the mount's changes when all were right, or 0 */
	bool lost;			/* an eviction took the lease, and not yet the folios */
	unsigned int evictions;		/* that cost writes or locks: older handles are of no use */

	bool through;			/* writes wait for their writeback: a snapshot is due */
	struct plait_access access;
	struct plait_routes *routes;
	u64 accesses;			/* counts them */
	u64 write_session;		/* under whose lease the file was last written */

	struct plait_lock *locks;	/* this mount's, as the daemon last listed them */
	size_t lock_count;
	struct plait_lock unlocking;	/* cleared since then, if it has an inode */
	bool locking;			/* upcalls that change the list take turns */
	bool locks_unsure;		/* a caller left before the daemon answered */

	u64 tickets;			/* numbers the I/Os */
	struct list_head reads;		/* in flight, oldest first */
	struct list_head writes;
	u64 abandoned;			/* no later I/O belongs to a writer that was killed */

	u64 confirmed;			/* counts the writes that servers confirmed */
	u64 committed;			/* how many of them the metadata server knows of */
	bool committing;
	loff_t commit_end;
	u32 commit_generation;
	bool gaps;			/* some uncommitted write began past the end */
	u64 blocks_ahead;		/* the most that those writes add */
	struct timespec64 written_at;
	u32 uncommitted_from;		/* the layout's generation at the oldest such write */
	u32 unsynced_from;		/* and at the oldest since an fsync; 0 if there is none */
	u32 unsynced_under;		/* the incarnation of the daemon that was told of that */
	bool unsynced_small;		/* a small file's write has had no fsync */
};

static inline struct plait_inode *plait_inode(const struct inode *inode)
{
	return container_of(inode, struct plait_inode, vfs);
}

static inline bool plait_caches(enum plait_lease lease)
{
	return lease == PLAIT_READ || lease == PLAIT_ALONE;
}

/* Whether the mount's leases can be relied on. */
static inline bool plait_live(const struct plait_mount *mount)
{
	return !plait_aborted(mount) && ktime_get_boottime_ns() < atomic64_read(&mount->until);
}

/* Whether an inode's owner and permissions may be used without asking. */
static inline bool plait_known(const struct inode *inode)
{
	/* Pairs with plait_take_lease(), which has stored them first. */
	return smp_load_acquire(&plait_inode(inode)->known) && plait_live(plait_mount(inode));
}

static inline struct plait_time plait_time(struct timespec64 time)
{
	return (struct plait_time){ .seconds = time.tv_sec, .nanos = time.tv_nsec };
}

/* When an upcall was made. It tells what may have overtaken the reply. */
struct plait_stamp {
	u64 clock;
	u64 attr_as_of;
};

/* inode.c */
struct inode *plait_iget(struct super_block *sb, const struct plait_attr *attr,
			 const struct plait_stamp *stamp);
struct inode *plait_ifind(struct super_block *sb, u64 number);
bool plait_ahead(struct plait_inode *pi);
bool plait_attr_fits(struct inode *inode, const struct plait_attr *attr);
bool plait_store(struct plait_inode *pi, const struct plait_attr *attr);
int plait_apply(struct inode *inode, const struct plait_attr *attr,
		const struct plait_stamp *stamp);
int plait_take_turn(struct plait_inode *pi, bool *taken);
void plait_note_write(struct inode *inode, loff_t pos, size_t length);
void plait_note_survey(struct inode *inode, const struct plait_attr *attr);
void plait_extend(struct inode *inode, loff_t end);

/* attr.c */
extern const struct inode_operations plait_file_inode_ops;
int plait_call_change(struct plait_mount *mount, struct plait_call *call, void *body, size_t size);
int plait_change(struct inode *inode, struct plait_call *call);
int plait_know(struct inode *inode);
int plait_revalidate(struct inode *inode);
int plait_permission(struct plait_idmap *idmap, struct inode *inode, int mask);
int plait_getattr(struct plait_idmap *idmap, const struct path *path, struct kstat *stat,
		  u32 mask, unsigned int flags);
int plait_setattr(struct plait_idmap *idmap, struct dentry *dentry, struct iattr *change);

/* lease.c */
struct plait_stamp plait_stamp(struct plait_mount *mount);
bool plait_voided(struct plait_mount *mount, const struct plait_stamp *stamp);
void plait_take_lease(struct plait_inode *pi, const struct plait_attr *attr,
		      const struct plait_stamp *stamp);
int plait_win(struct inode *inode, struct plait_call *call);
int plait_use(struct inode *inode, enum plait_need need);
int plait_bind(struct file *file, struct plait_call *call);
void plait_use_end(struct inode *inode);

/* recall.c */
atomic64_t *plait_recalled(struct plait_mount *mount, u64 number);
int plait_await_recall(struct inode *inode);

/* dentry.c */
extern const struct dentry_operations plait_dentry_ops;
void plait_address(struct plait_call *call, enum plait_op op, struct inode *dir,
		   const struct qstr *name);
struct dentry *plait_lookup(struct inode *dir, struct dentry *dentry, unsigned int flags);
unsigned long plait_rename_begin(struct inode *dir, struct dentry *dentry);
void plait_rename_end(struct inode *dir);

/* name.c */
extern const struct inode_operations plait_dir_inode_ops;
extern const struct inode_operations plait_symlink_inode_ops;

/* xattr.c */
extern const struct xattr_handler *plait_xattr_handlers[];
ssize_t plait_listxattr(struct dentry *dentry, char *list, size_t size);
struct posix_acl *plait_get_acl(struct inode *inode, int type, bool rcu);
int plait_set_acl(struct plait_idmap *idmap, struct plait_acl_subject *subject,
		  struct posix_acl *acl, int type);

/* lock.c */
int plait_lock(struct file *file, int command, struct file_lock *request);
void plait_unlock_all(struct inode *inode, enum plait_lock_family family, fl_owner_t owner);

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
int plait_sync(struct inode *inode, u64 handle);
int plait_commit(struct inode *inode);
void plait_committer(struct work_struct *work);
int plait_commit_all(struct plait_mount *mount);
int plait_settle(struct inode *inode);

#endif
