/* SPDX-License-Identifier: GPL-2.0 */
/* A mount, and the upcalls by which it reaches its daemon. */
#ifndef PLAIT_MOUNT_H
#define PLAIT_MOUNT_H

#include <linux/completion.h>
#include <linux/kref.h>
#include <linux/workqueue.h>
#include <linux/xarray.h>

#include "compat.h"
#include "uapi/plait.h"

enum plait_policy { PLAIT_AUTO, PLAIT_TTOS, PLAIT_TTOM };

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
 * have let go. The daemon owns none of its state: the open handles with their layouts, and every
 * unanswered upcall in full, are here.
 */
struct plait_mount {
	struct kref ref;
	struct plait_cpu __percpu *cpus;
	wait_queue_head_t readers;

	struct mutex setup;		/* guards changes to this group */
	u64 root;			/* 0 before the hello */
	unsigned int strands;		/* to each server; 0 before mount(2) */
	enum plait_policy policy;
	struct xarray servers;		/* by id; none is ever removed */
	unsigned int server_count;
	bool aborted;			/* all that would wait fails instead */
	bool unmounted;

	struct workqueue_struct *queues[PLAIT_QUEUES];
	atomic_t busy;			/* I/Os, batches and commits that have not ended */
	wait_queue_head_t idle;

	spinlock_t lock;		/* guards this group */
	struct list_head handles;
	u64 last_handle;
	struct list_head uncommitted;	/* inodes, each with a reference */
	struct delayed_work committer;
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

	void *body;			/* of a successful reply; the caller must kvfree() it */
	size_t body_size;

	struct list_head link;
	enum plait_call_state state;
	bool notice;			/* takes no reply, and is freed once read */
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

/* mount.c */
struct plait_mount *plait_mount_new(void);
int plait_mount_start(struct plait_mount *mount, unsigned int strands, enum plait_policy policy);
void plait_mount_abort(struct plait_mount *mount);
void plait_mount_begin(struct plait_mount *mount);
void plait_mount_end(struct plait_mount *mount);
void plait_mount_quiesce(struct super_block *sb);
void plait_mount_put(struct plait_mount *mount);
long plait_patience(void);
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

/* device.c */
extern struct miscdevice plait_device;
struct plait_mount *plait_device_mount(unsigned int fd);

#endif
