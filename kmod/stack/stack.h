/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Horizontal mounts: several mounts of one directory of another file system, shown as one.
 *
 * Each lower mount has its own caches, and three rules hide that. Names go through one of them.
 * An open file has a home on one, and while a descriptor has settled there, by a buffered write, a
 * lock or a mapping, all the file's I/O goes there. And a change through one marks the others
 * stale for that file, so that they ask their server before they are used.
 */
#ifndef PLAIT_STACK_H
#define PLAIT_STACK_H

#include <linux/magic.h>
#include <linux/mm.h>

#include "../compat.h"
#include "../policy.h"
#include "../uapi/plait.h"

/* Buffered reads that take turns change mounts at each multiple of this. */
#define PLAIT_TURN_SIZE SZ_1M

struct plait_lower {
	struct path root;
	bool dead;
	unsigned long doubt_at;		/* when a dead one is asked again, in jiffies */
	errseq_t errors_seen;		/* of its write-back */
	atomic_t homes;			/* of open files */
	atomic64_t bytes_read;
	atomic64_t bytes_written;
};

struct plait_stack {
	enum plait_policy policy;
	struct workqueue_struct *workers;	/* for asynchronous direct I/O */
	atomic_t turn;
	spinlock_t choosing;		/* makes those who pick a home take turns */
	unsigned int names;		/* the lower mount that they go through */
	unsigned int count;
	struct plait_lower lowers[PLAIT_MAX_STRANDS];
};

/* A set of lower mounts. One leaves it only if none was added while it was being refreshed. */
struct plait_stale {
	u64 lowers;
	u64 additions;
};

struct plait_upper {
	struct inode vfs;
	struct mutex opening;		/* held while a home is sought */
	wait_queue_head_t wait;		/* for the strays, and the expected */
	struct xarray expected;		/* threads that try an open again, by id */
	unsigned long expected_until;	/* in jiffies */
	struct dentry *leaving;		/* the name that is being removed, under the inode's lock */

	spinlock_t lock;		/* guards all below */
	struct inode *named;		/* on the names mount, or an earlier one: its identity */
	unsigned int opens;
	unsigned int settled;
	unsigned int strays;		/* direct writes under way that began with none settled */
	bool had_home;
	unsigned int home;
	struct dentry *at_home;		/* while it is open */
	struct dentry *at_names;	/* likewise, so that NFS keeps it if it is removed */
	struct plait_stale bytes;	/* and the size */
	struct plait_stale attributes;
};

/* An open file. The lower files have no position: the upper one does. */
struct plait_descriptor {
	struct file *upper;
	unsigned int home;
	unsigned int own;		/* under TtoS */
	bool direct;			/* it was opened so */
	bool settled;			/* under its inode's lock */
	bool locked;			/* at some time */
	bool closed;			/* by one of those who share it */
	DECLARE_BITMAP(refused, PLAIT_MAX_STRANDS);	/* where it could not be opened */

	loff_t run_start;		/* of sequential reads; a race only misleads read-ahead */
	loff_t run_end;
	loff_t fetched;

	const struct vm_operations_struct *lower_vm_ops;
	struct vm_operations_struct vm_ops;
	struct file *lowers[];		/* that of the home from the start, others when needed */
};

static inline struct plait_stack *plait_stack(const struct inode *inode)
{
	return inode->i_sb->s_fs_info;
}

static inline struct plait_upper *plait_upper(const struct inode *inode)
{
	return container_of(inode, struct plait_upper, vfs);
}

/*
 * NFS trusts a delegated file's cache blindly, and the server takes all mounts of a machine for one
 * client, so none's change recalls another's delegation. Only a direct open asks for none.
 */
static inline bool plait_gets_delegations(const struct dentry *lower)
{
	return lower->d_sb->s_magic == NFS_SUPER_MAGIC;
}

static inline struct file *plait_home_file(const struct file *file)
{
	const struct plait_descriptor *descriptor = file->private_data;

	return descriptor->lowers[descriptor->home];
}

/* super.c */
int plait_stack_init(void);
void plait_stack_exit(void);

/* lower.c */
unsigned int plait_lower_index(struct plait_stack *stack, const struct dentry *lower);
struct path plait_lower_path(struct plait_stack *stack, struct dentry *lower);
bool plait_lower_usable(struct plait_stack *stack, unsigned int index);
bool plait_lower_died(struct plait_stack *stack, unsigned int index, int err);
int plait_lower_result(struct plait_stack *stack, const struct dentry *lower, int err);
unsigned int plait_claim_home(struct plait_stack *stack, unsigned int first, bool insist);
long plait_stack_ioctl(struct file *file, unsigned int command, unsigned long argument);

/* dentry.c */
extern const struct dentry_operations plait_stack_dentry_ops;
int plait_tie(struct dentry *upper, struct dentry *lower);
struct dentry *plait_walk(struct dentry *upper, unsigned int index);
struct dentry *plait_named(struct dentry *upper);
struct dentry *plait_stack_lookup(struct inode *dir, struct dentry *dentry, unsigned int flags);

/* inode.c */
struct inode *plait_upper_get(struct super_block *sb, struct inode *lower);
void plait_adopt_lower(struct inode *inode, struct inode *lower);
void plait_mirror(struct inode *inode, const struct inode *lower);
void plait_mirror_size(struct inode *inode, const struct inode *lower);
void plait_outdate(struct inode *inode, struct plait_stale *stale, unsigned int spared);
int plait_freshen_attributes(struct inode *inode, struct dentry *lower);
int plait_freshen(struct inode *inode, struct dentry *lower);

/* attr.c */
extern const struct inode_operations plait_stack_file_inode_ops;
int plait_stack_permission(struct plait_idmap *idmap, struct inode *inode, int mask);
int plait_stack_getattr(struct plait_idmap *idmap, const struct path *path, struct kstat *stat,
			u32 mask, unsigned int flags);
int plait_stack_setattr(struct plait_idmap *idmap, struct dentry *dentry, struct iattr *change);
void plait_freshen_names(struct dentry *upper);
void plait_access_changed(struct dentry *upper);

/* xattr.c */
extern const struct xattr_handler *plait_stack_xattr_handlers[];
ssize_t plait_stack_listxattr(struct dentry *dentry, char *list, size_t size);
struct posix_acl *plait_stack_get_acl(struct plait_idmap *idmap, struct dentry *dentry, int type);
int plait_stack_set_acl(struct plait_idmap *idmap, struct dentry *dentry, struct posix_acl *acl,
			int type);

/* name.c */
extern const struct inode_operations plait_stack_dir_inode_ops;
extern const struct inode_operations plait_stack_symlink_inode_ops;

/* retry.c */
bool plait_expect_open(struct inode *inode, struct dentry *name, unsigned int flags);
void plait_end_expectation(struct inode *inode);
void plait_leave(struct dentry *name);
void plait_left(struct dentry *name);

/* dir.c */
extern const struct file_operations plait_stack_dir_ops;

/* home.c */
int plait_stack_open(struct inode *inode, struct file *file);
int plait_stack_release(struct inode *inode, struct file *file);
struct file *plait_lower_file(struct file *file, unsigned int index);
int plait_move_in(struct inode *inode);
void plait_move_out(struct inode *inode, unsigned int changed_at);
void plait_settle_at_once(struct file *file);
int plait_settle_file(struct file *file);

/* file.c */
extern const struct file_operations plait_stack_file_ops;

/* io.c */
ssize_t plait_lower_io(struct kiocb *iocb, struct iov_iter *iter, unsigned int index);
ssize_t plait_read_from(struct kiocb *iocb, struct iov_iter *to, unsigned int index);
ssize_t plait_stack_read(struct kiocb *iocb, struct iov_iter *to);
ssize_t plait_stack_write(struct kiocb *iocb, struct iov_iter *from);
int plait_stack_fadvise(struct file *file, loff_t pos, loff_t length, int advice);

/* direct.c */
ssize_t plait_stack_direct(struct kiocb *iocb, struct iov_iter *iter);

#endif
