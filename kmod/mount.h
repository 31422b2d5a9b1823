/* SPDX-License-Identifier: GPL-2.0 */
/* A mount, and the upcalls by which it reaches its daemon. */
#ifndef PLAIT_MOUNT_H
#define PLAIT_MOUNT_H

#include <linux/completion.h>
#include <linux/kref.h>
#include <linux/siphash.h>
#include <linux/workqueue.h>
#include <linux/xarray.h>

#include "compat.h"
#include "policy.h"
#include "uapi/plait.h"

#define PLAIT_RECALL_BITS 8

/* Work waits only for work on later queues, so a queue that is full still drains. */
enum plait_queue {
	PLAIT_COMPLETIONS,		/* of asynchronous calls, which may have to sync */
	PLAIT_CHORES,			/* commits, and the ends of batches */
	PLAIT_RETRIES,
	PLAIT_SENDERS,
	PLAIT_RECEIVERS,
	PLAIT_QUEUES
};

/* What each CPU has to itself. */
struct plait_cpu {
	spinlock_t lock;		/* guards all below, and the calls on the lists */
	struct list_head queued;
	struct list_head sent;
	u64 calls;
	struct plait_op_stats stats[PLAIT_OP_LIMIT];
};

/*
 * A mount is born when the device is opened, and lives until both the device and the superblock
 * have let go. The daemon owns none of its state: the session, the leases and locks, the open
 * handles with their layouts, and every unanswered upcall in full, are here.
 */
struct plait_mount {
	struct kref ref;
	struct plait_cpu __percpu *cpus;
	wait_queue_head_t readers;
	struct mutex reading;		/* guards the buffer */
	void *buffer;			/* of PLAIT_MIN_READ bytes */
	struct rcu_head rcu;		/* a path walk may still look at the leases */
	struct list_head link;		/* among those that can be adopted */
	dev_t device;
	siphash_key_t owner_key;	/* keeps the addresses that own locks in the kernel */

	struct mutex setup;		/* guards changes to this group */
	u64 root;			/* 0 before the hello */
	unsigned int strands;		/* to each server; 0 before mount(2) */
	enum plait_policy policy;
	struct xarray servers;		/* by id; none is ever removed */
	unsigned int server_count;
	unsigned long timeout;		/* for a server, in jiffies; 0 for none */
	bool encrypt;			/* only kept, for the next daemon to learn */
	bool attended;			/* by a daemon */
	u32 incarnation;
	bool aborted;			/* all that would wait fails instead */
	bool drained;			/* nothing was in progress at the abort */
	bool unmounted;

	struct mutex renewing;		/* guards this group */
	u64 session;
	u64 self;
	atomic64_t until;
	struct delayed_work lapse;

	/* A reply's lease is void if its inode was recalled since the upcall was made. */
	atomic64_t clock;
	atomic64_t recalled[1 << PLAIT_RECALL_BITS];
	atomic64_t voided;		/* when all were */
	atomic_long_t generations;

	/* Replies do not name each inode that a change touches, so it outdates all attributes. */
	atomic64_t changes_begun;
	atomic64_t changes_ended;

	atomic64_t last_sequence;	/* of a write */
	struct workqueue_struct *queues[PLAIT_QUEUES];
	atomic_t busy;			/* I/Os, batches and commits that have not ended */
	wait_queue_head_t idle;

	spinlock_t lock;		/* guards this group */
	struct super_block *sb;		/* while its inodes may be used */
	struct list_head handles;
	u64 last_handle;
	struct list_head uncommitted;	/* inodes, each with a reference */
	struct delayed_work committer;
	u64 rounds_begun;		/* of the committer */
	u64 rounds_ended;
};

enum plait_call_state {
	PLAIT_CALL_QUEUED,
	PLAIT_CALL_SENT,
	PLAIT_CALL_ANSWERED,
};

/*
 * An upcall in progress. It can live on its caller's stack, since others touch it only under its
 * CPU's lock, and only while it is on a list.
 */
struct plait_call {
	struct plait_upcall up;
	const char *name;
	const char *text;
	bool interruptible;
	long patience;			/* in jiffies; 0 for the task's own */
	atomic_t *reserves;		/* is raised as a successful reply is written */

	void *body;			/* of a successful reply; the caller must kvfree() it */
	size_t body_size;

	struct list_head link;
	enum plait_call_state state;
	bool notice;			/* takes no reply, and is freed once read */
	bool replayed;			/* to a new daemon */
	int error;
	struct completion answered;
};

static inline struct plait_mount *plait_mount(const struct inode *inode)
{
	return inode->i_sb->s_fs_info;
}

static inline bool plait_aborted(const struct plait_mount *mount)
{
	return READ_ONCE(mount->aborted);
}

/* Turns the result of a wait with a time limit into 0, or why the task stopped waiting. */
static inline int plait_waited(long left)
{
	if (left < 0)
		return -EINTR;
	return left ? 0 : -ETIMEDOUT;
}

static inline bool plait_gave_up(int err)
{
	return err == -EINTR || err == -ETIMEDOUT;
}

/* mount.c */
struct plait_mount *plait_mount_new(void);
int plait_mount_start(struct plait_mount *mount, unsigned int strands, enum plait_policy policy,
		      unsigned long timeout);
void plait_mount_abort(struct plait_mount *mount);
void plait_mount_begin(struct plait_mount *mount);
void plait_mount_end(struct plait_mount *mount);
void plait_mount_quiesce(struct super_block *sb);
void plait_mount_put(struct plait_mount *mount);
struct super_block *plait_mount_enter(struct plait_mount *mount);
void plait_mount_visit(struct plait_mount *mount, void (*visit)(struct inode *, void *), void *arg);
long plait_patience(const struct plait_mount *mount);
long plait_count(struct plait_mount *mount, enum plait_op op, u64 start, long result);
int plait_op_stats(struct plait_mount *mount, struct plait_op_stats *stats);

/* upcall.c */
int plait_call(struct plait_mount *mount, struct plait_call *call);
int plait_call_into(struct plait_mount *mount, struct plait_call *call, void *body, size_t size);
void plait_notify(struct plait_mount *mount, struct plait_call *call);
bool plait_calls_queued(struct plait_mount *mount);
size_t plait_calls_take(struct plait_mount *mount, void *buffer, size_t room);
void plait_call_answer(struct plait_mount *mount, const struct plait_reply *reply, void *body);
void plait_calls_abort(struct plait_mount *mount);
void plait_calls_replay(struct plait_mount *mount);

/* device.c */
extern struct miscdevice plait_device;
extern const struct file_operations plait_device_ops;
struct plait_mount *plait_device_mount(unsigned int fd);

/* recall.c */
int plait_recall(struct plait_mount *mount, const struct plait_recall *recall);
int plait_renew(struct plait_mount *mount, const struct plait_term *term);
void plait_lapse(struct work_struct *work);
void plait_void_replies(struct plait_mount *mount);

/* takeover.c */
void plait_mount_publish(struct super_block *sb);
void plait_mount_withdraw(struct plait_mount *mount);
int plait_adopt(struct plait_adoption *adoption, void __user *to);
int plait_list_claims(struct plait_mount *mount, struct plait_claims *claims);

#endif
