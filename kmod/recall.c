// SPDX-License-Identifier: GPL-2.0
/* How leases end: by a recall, by lapsing until the next term, or with their session. */

#include <linux/hash.h>

#include "io.h"

/* When an inode, or one with the same hash, was last recalled. It need not be in memory. */
atomic64_t *plait_recalled(struct plait_mount *mount, u64 number)
{
	return &mount->recalled[hash_64(number, PLAIT_RECALL_BITS)];
}

static void stamp_now(struct plait_mount *mount, atomic64_t *stamp)
{
	spin_lock(&mount->lock);
	atomic64_set(stamp, atomic64_inc_return(&mount->clock));
	spin_unlock(&mount->lock);
}

void plait_void_replies(struct plait_mount *mount)
{
	stamp_now(mount, &mount->voided);
}

static enum plait_lease within(enum plait_lease lease, enum plait_lease limit)
{
	if (limit == PLAIT_ALONE || limit == lease)
		return lease;
	return lease == PLAIT_ALONE ? limit : PLAIT_NO_LEASE;
}

static void lower(struct plait_inode *pi, enum plait_lease lease)
{
	lockdep_assert_held(&pi->lock);
	WRITE_ONCE(pi->lease, lease);
	if (!plait_caches(lease))
		WRITE_ONCE(pi->attr_as_of, 0);
	if (lease)
		return;
	WRITE_ONCE(pi->known, false);
	WRITE_ONCE(pi->generation, 0);
	forget_all_cached_acls(&pi->vfs);
}

static bool step(struct plait_inode *pi, enum plait_recall_state from, enum plait_recall_state to)
{
	bool ready;

	spin_lock(&pi->lock);
	ready = pi->recall == from && (to != PLAIT_PURGING || !atomic_read(&pi->users));
	if (ready)
		WRITE_ONCE(pi->recall, to);
	spin_unlock(&pi->lock);
	return ready;
}

static int await_step(struct plait_inode *pi, enum plait_recall_state from,
		      enum plait_recall_state to)
{
	return plait_waited(wait_event_killable_timeout(pi->wait, step(pi, from, to),
							plait_patience(plait_mount(&pi->vfs))));
}

/* A folio may be dirtied once more through a mapping that is being taken away. */
static int empty(struct inode *inode, bool purge)
{
	int err;

	do {
		err = plait_write_back(inode, 0, LLONG_MAX);
		if (!err && purge)
			err = plait_wait_reads(inode) ?: invalidate_inode_pages2(inode->i_mapping);
		cond_resched();
	} while (err == -EBUSY && !fatal_signal_pending(current));
	return err ?: plait_settle(inode);
}

/* Gives up what a lease has beyond keep. If the caller stops waiting, the lease stays. */
static int fall(struct inode *inode, enum plait_lease keep)
{
	struct plait_inode *pi = plait_inode(inode);
	int err = await_step(pi, PLAIT_HELD, PLAIT_DRAINING);
	bool purge, falls;

	if (err)
		return err;
	err = await_step(pi, PLAIT_DRAINING, PLAIT_PURGING);
	spin_lock(&pi->lock);
	keep = within(pi->lease, keep);
	falls = pi->lost || keep != pi->lease;
	purge = !plait_caches(keep);
	spin_unlock(&pi->lock);
	if (!err && falls && S_ISREG(inode->i_mode))
		err = empty(inode, purge);

	spin_lock(&pi->lock);
	if (!err && falls) {
		lower(pi, within(pi->lease, keep));
		pi->lost &= !purge;
		pi->size_void |= purge;
	}
	WRITE_ONCE(pi->recall, PLAIT_HELD);
	wake_up_all(&pi->wait);
	spin_unlock(&pi->lock);
	return err;
}

/* Waits for a recall that is under way, and throws out what an eviction has left. */
int plait_await_recall(struct inode *inode)
{
	struct plait_inode *pi = plait_inode(inode);

	return READ_ONCE(pi->lost) ? fall(inode, PLAIT_ALONE) :
				     await_step(pi, PLAIT_HELD, PLAIT_HELD);
}

int plait_recall(struct plait_mount *mount, const struct plait_recall *recall)
{
	struct super_block *sb;
	struct inode *inode;
	int err = 0;

	if (recall->zero || recall->keep > PLAIT_ALONE)
		return -EINVAL;
	stamp_now(mount, plait_recalled(mount, recall->inode));
	sb = plait_mount_enter(mount);
	if (!sb)
		return 0;
	inode = plait_ifind(sb, recall->inode);
	if (inode)
		err = fall(inode, recall->keep);
	iput(inode);
	plait_mount_end(mount);
	return err;
}

/* Mapped pages are read without a look at the lease. */
static void unmap(struct inode *inode, void *unused)
{
	if (mapping_mapped(inode->i_mapping))
		unmap_mapping_range(inode->i_mapping, 0, 0, false);
}

static u64 term_left(struct plait_mount *mount)
{
	s64 left = atomic64_read(&mount->until) - ktime_get_boottime_ns();

	return left > 0 ? nsecs_to_jiffies(left) + 1 : 0;
}

void plait_lapse(struct work_struct *work)
{
	struct plait_mount *mount = container_of(work, struct plait_mount, lapse.work);
	u64 left = term_left(mount);

	if (left)
		queue_delayed_work(system_unbound_wq, &mount->lapse, left);
	else
		plait_mount_visit(mount, unmap, NULL);
}

static bool unsynced(struct plait_inode *pi)
{
	return pi->unsynced_from || pi->unsynced_small || plait_ahead(pi);
}

/* It waits for nothing. Dirty folios go out under the old session, and are refused. */
static void forfeit(struct inode *inode, void *unused)
{
	struct plait_inode *pi = plait_inode(inode);
	struct plait_lock *locks;

	spin_lock(&pi->lock);
	if (pi->lock_count || unsynced(pi))
		WRITE_ONCE(pi->evictions, pi->evictions + 1);
	locks = pi->locks;
	pi->locks = NULL;
	pi->lock_count = 0;
	pi->lost |= pi->lease != PLAIT_NO_LEASE;
	lower(pi, PLAIT_NO_LEASE);
	spin_unlock(&pi->lock);
	kvfree(locks);
	unmap(inode, NULL);
}

int plait_renew(struct plait_mount *mount, const struct plait_term *term)
{
	if (!term->session || term->until > S64_MAX)
		return -EINVAL;
	mutex_lock(&mount->renewing);
	if (term->session != mount->session) {
		atomic64_set(&mount->until, 0);
		plait_void_replies(mount);
		plait_mount_visit(mount, forfeit, NULL);
		/* Pairs with plait_bind(). */
		smp_store_release(&mount->session, term->session);
	}
	mount->self = term->self;
	atomic64_set_release(&mount->until, term->until);
	mod_delayed_work(system_unbound_wq, &mount->lapse, term_left(mount));
	mutex_unlock(&mount->renewing);
	return 0;
}
