// SPDX-License-Identifier: GPL-2.0
/* The life of a mount, and its counters. */

#include <linux/slab.h>

#include "io.h"
#include "trace.h"

#define LAST_PATIENCE (30 * HZ)

struct plait_mount *plait_mount_new(void)
{
	struct plait_mount *mount = kzalloc(sizeof(*mount), GFP_KERNEL);
	int i;

	if (!mount)
		return NULL;
	mount->cpus = alloc_percpu(struct plait_cpu);
	mount->buffer = kvmalloc(PLAIT_MIN_READ, GFP_KERNEL);
	if (!mount->cpus || !mount->buffer) {
		kvfree(mount->buffer);
		free_percpu(mount->cpus);
		kfree(mount);
		return NULL;
	}
	for_each_possible_cpu(i) {
		struct plait_cpu *cpu = per_cpu_ptr(mount->cpus, i);

		spin_lock_init(&cpu->lock);
		INIT_LIST_HEAD(&cpu->queued);
		INIT_LIST_HEAD(&cpu->sent);
	}
	kref_init(&mount->ref);
	atomic64_set(&mount->last_sequence, get_random_u64() >> 1); /* apart from other writers' */
	init_waitqueue_head(&mount->readers);
	init_waitqueue_head(&mount->idle);
	mutex_init(&mount->reading);
	mutex_init(&mount->setup);
	mutex_init(&mount->renewing);
	INIT_LIST_HEAD(&mount->link);
	get_random_bytes(&mount->owner_key, sizeof(mount->owner_key));
	mount->attended = true;
	INIT_DELAYED_WORK(&mount->lapse, plait_lapse);
	xa_init(&mount->servers);
	spin_lock_init(&mount->lock);
	INIT_LIST_HEAD(&mount->handles);
	INIT_LIST_HEAD(&mount->uncommitted);
	INIT_DELAYED_WORK(&mount->committer, plait_committer);
	return mount;
}

static int make_queues(struct plait_mount *mount)
{
	static const char * const names[PLAIT_QUEUES] = { "aio", "chore", "retry", "send", "recv" };
	int i;

	for (i = 0; i < PLAIT_QUEUES; i++) {
		if (!mount->queues[i])
			mount->queues[i] = alloc_workqueue("plait-%s", WQ_UNBOUND | WQ_MEM_RECLAIM,
							   WQ_MAX_ACTIVE, names[i]);
		if (!mount->queues[i])
			return -ENOMEM;
	}
	return 0;
}

/* Claims the mount for a superblock. That works once, after the hello. */
int plait_mount_start(struct plait_mount *mount, unsigned int strands, enum plait_policy policy,
		      unsigned long timeout)
{
	int err = -EINVAL;

	mutex_lock(&mount->setup);
	if (mount->root && !mount->strands && !mount->aborted)
		err = make_queues(mount);
	if (!err) {
		mount->strands = strands;
		mount->policy = policy;
		mount->timeout = timeout;
	}
	mutex_unlock(&mount->setup);
	return err;
}

/* Fails all that waits for the daemon or a server, now and from now on. */
void plait_mount_abort(struct plait_mount *mount)
{
	mutex_lock(&mount->setup);
	WRITE_ONCE(mount->aborted, true);
	plait_calls_abort(mount);
	plait_servers_abort(mount);
	mutex_unlock(&mount->setup);
	wake_up_all(&mount->readers);
}

/* These two bracket work that uses an inode after its caller may have gone. */
void plait_mount_begin(struct plait_mount *mount)
{
	atomic_inc(&mount->busy);
}

void plait_mount_end(struct plait_mount *mount)
{
	if (atomic_dec_and_test(&mount->busy))
		wake_up_all(&mount->idle);
}

/* Returns the superblock, which stays until plait_mount_end(), or NULL. */
struct super_block *plait_mount_enter(struct plait_mount *mount)
{
	struct super_block *sb;

	spin_lock(&mount->lock);
	sb = mount->sb;
	if (sb)
		plait_mount_begin(mount);
	spin_unlock(&mount->lock);
	return sb;
}

/* Calls a function, which may sleep, on each inode in memory. */
void plait_mount_visit(struct plait_mount *mount, void (*visit)(struct inode *, void *), void *arg)
{
	struct super_block *sb = plait_mount_enter(mount);
	struct inode *inode, *last = NULL;

	if (!sb)
		return;
	spin_lock(&sb->s_inode_list_lock);
	list_for_each_entry(inode, &sb->s_inodes, i_sb_list) {
		if (!igrab(inode))
			continue;
		spin_unlock(&sb->s_inode_list_lock);
		iput(last);
		last = inode;
		visit(inode, arg);
		cond_resched();
		spin_lock(&sb->s_inode_list_lock);
	}
	spin_unlock(&sb->s_inode_list_lock);
	iput(last);
	plait_mount_end(mount);
}

/*
 * Lets the work in progress end, or fails it if that takes long or the task is killed, which may be
 * the daemon's own. Closing a file has started its writeback, so no folio is normally dirty by now.
 */
void plait_mount_quiesce(struct super_block *sb)
{
	struct plait_mount *mount = sb->s_fs_info;
	long left;

	mod_delayed_work(mount->queues[PLAIT_CHORES], &mount->committer, 0);
	left = wait_event_killable_timeout(mount->idle, !atomic_read(&mount->busy),
					   min_t(long, plait_patience(mount), LAST_PATIENCE));
	WRITE_ONCE(mount->drained, left > 0 && !plait_aborted(mount));
	plait_mount_withdraw(mount);
	plait_mount_abort(mount);
	sync_filesystem(sb);
	wait_event(mount->idle, !atomic_read(&mount->busy));
	cancel_delayed_work_sync(&mount->committer);
}

static void free_mount(struct kref *ref)
{
	struct plait_mount *mount = container_of(ref, struct plait_mount, ref);
	struct plait_server *server;
	unsigned long id;
	int i;

	cancel_delayed_work_sync(&mount->lapse);
	/* The abort has told each sender to stop its receiver and drop its socket. */
	for (i = 0; i < PLAIT_QUEUES && mount->queues[i]; i++)
		destroy_workqueue(mount->queues[i]);
	xa_for_each(&mount->servers, id, server)
		kvfree(server);
	xa_destroy(&mount->servers);
	kvfree(mount->buffer);
	free_percpu(mount->cpus);
	kfree_rcu(mount, rcu);
}

void plait_mount_put(struct plait_mount *mount)
{
	kref_put(&mount->ref, free_mount);
}

/*
 * How long this task may wait for the daemon or a server, in jiffies. No signal reaches a task
 * that is closing its files on the way out, so it gives up and leaves the rest to the workers.
 */
long plait_patience(const struct plait_mount *mount)
{
	long patience = mount->timeout ?: MAX_SCHEDULE_TIMEOUT;

	if (current->flags & PF_WQ_WORKER)
		return MAX_SCHEDULE_TIMEOUT;
	if (!(current->flags & PF_EXITING))
		return patience;
	return min_t(long, patience, current->flags & PF_SIGNALED ? HZ : LAST_PATIENCE);
}

/* Counts an operation that began at start, by ktime_get_ns(), and passes its result on. */
long plait_count(struct plait_mount *mount, enum plait_op op, u64 start, long result)
{
	struct plait_cpu *cpu = raw_cpu_ptr(mount->cpus);
	struct plait_op_stats *stats = &cpu->stats[op];
	u64 took = ktime_get_ns() - start;

	if (op >= PLAIT_OP_READ)
		trace_plait_vfs(op, took, result);
	else
		trace_plait_upcall(op, took, result);
	spin_lock(&cpu->lock);
	stats->count++;
	stats->errors += result < 0 && result != -EIOCBQUEUED;
	stats->total_nanos += took;
	stats->max_nanos = max(stats->max_nanos, took);
	spin_unlock(&cpu->lock);
	return result;
}

int plait_op_stats(struct plait_mount *mount, struct plait_op_stats *sum)
{
	u32 op = sum->op;
	int i;

	if (op >= PLAIT_OP_LIMIT)
		return -ENOENT;
	*sum = (struct plait_op_stats){ .op = op };
	for_each_possible_cpu(i) {
		struct plait_cpu *cpu = per_cpu_ptr(mount->cpus, i);

		spin_lock(&cpu->lock);
		sum->count += cpu->stats[op].count;
		sum->errors += cpu->stats[op].errors;
		sum->total_nanos += cpu->stats[op].total_nanos;
		sum->max_nanos = max(sum->max_nanos, cpu->stats[op].max_nanos);
		spin_unlock(&cpu->lock);
	}
	return 0;
}
