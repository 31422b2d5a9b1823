// SPDX-License-Identifier: GPL-2.0
/*
 * What follows a confirmed write: its end and its time are committed to the metadata server, and
 * the daemon is told under which layout it was made. From that it knows whether it has been lost.
 */

#include <linux/slab.h>

#include "io.h"

#define COMMIT_DELAY HZ

static void note_generation(struct plait_inode *pi, u32 generation)
{
	lockdep_assert_held(&pi->lock);
	if (pi->committed == pi->confirmed)
		pi->uncommitted_from = 0;
	pi->uncommitted_from = min_not_zero(pi->uncommitted_from, generation);
	if (!pi->unsynced_from)
		pi->unsynced_under = READ_ONCE(plait_mount(&pi->vfs)->incarnation);
	pi->unsynced_from = min_not_zero(pi->unsynced_from, generation);
	pi->unsynced_small |= !generation;
}

/* A truncation makes the ends of the writes before it void. */
static void note_end(struct plait_inode *pi, loff_t end, u32 generation)
{
	lockdep_assert_held(&pi->lock);
	if (pi->committed == pi->confirmed || generation > pi->commit_generation) {
		pi->commit_generation = generation;
		pi->commit_end = end;
	} else if (generation == pi->commit_generation) {
		pi->commit_end = max(pi->commit_end, end);
	}
	pi->confirmed++;
}

/* Keeps the inode in memory until the committer has seen to it. */
static void schedule_commit(struct plait_inode *pi)
{
	struct plait_mount *mount = plait_mount(&pi->vfs);

	spin_lock(&mount->lock);
	if (list_empty(&pi->uncommitted) && igrab(&pi->vfs)) {
		plait_mount_begin(mount);
		list_add_tail(&pi->uncommitted, &mount->uncommitted);
		queue_delayed_work(mount->queues[PLAIT_CHORES], &mount->committer, COMMIT_DELAY);
	}
	spin_unlock(&mount->lock);
}

/* Takes note of a write that succeeded. One to a small file has generation 0. */
void plait_confirm(const struct plait_io *io, loff_t end, u32 generation, u32 truncate_generation)
{
	struct plait_inode *pi = plait_inode(io->inode);

	spin_lock(&pi->lock);
	note_generation(pi, generation);
	note_end(pi, end, truncate_generation);
	spin_unlock(&pi->lock);
	schedule_commit(pi);
}

/* How far the size can go without showing zeros where bytes are still on their way. */
static loff_t end_before_flights(struct plait_inode *pi)
{
	loff_t end = pi->commit_end;
	struct plait_io *io;

	lockdep_assert_held(&pi->lock);
	list_for_each_entry(io, &pi->writes, link)
		end = min(end, io->pos);
	return end;
}

/*
 * Commits the writes confirmed so far: all if the caller has waited for them, and else those
 * that no write in flight comes before. Commits take turns, so that none is in flight when this
 * returns. A refusal is final, and is reported like a failed write.
 */
static int commit(struct inode *inode, bool all)
{
	struct plait_call call = { .up.op = PLAIT_OP_COMMIT };
	struct plait_inode *pi = plait_inode(inode);
	struct plait_mount *mount = plait_mount(inode);
	struct plait_attr attr;
	u64 confirmed;
	bool needed, partial;
	int err;

	err = plait_take_turn(pi, &pi->committing);
	if (err)
		return err;
	spin_lock(&pi->lock);
	confirmed = pi->confirmed;
	needed = pi->committed != confirmed;
	call.up.inode = pi->number;
	call.up.offset = all ? pi->commit_end : end_before_flights(pi);
	partial = needed && call.up.offset != pi->commit_end;
	call.up.truncate_generation = pi->commit_generation;
	call.up.generation = pi->uncommitted_from;
	call.up.mtime = plait_time(pi->written_at);
	call.up.session = pi->write_session;
	call.up.flags = pi->gaps ? PLAIT_COMMIT_GAPS : 0;
	spin_unlock(&pi->lock);

	/* The new version goes in first, to keep out replies from before the commit. */
	if (needed)
		err = plait_call_into(mount, &call, &attr, sizeof(attr)) ?:
		      plait_apply(inode, &attr, NULL);
	partial &= !err;
	if (!plait_gave_up(err))
		mapping_set_error(inode->i_mapping, err);

	spin_lock(&pi->lock);
	if (!plait_gave_up(err) && !partial)
		pi->committed = confirmed;
	if (needed && !plait_ahead(pi)) {
		pi->gaps = false;
		pi->blocks_ahead = 0;
		if (!err)
			plait_store(pi, &attr);
	}
	pi->committing = false;
	wake_up_all(&pi->wait);
	spin_unlock(&pi->lock);
	if (partial || plait_gave_up(err))
		schedule_commit(pi);
	return plait_gave_up(err) ? err : 0;
}

int plait_commit(struct inode *inode)
{
	return commit(inode, true);
}

void plait_committer(struct work_struct *work)
{
	struct plait_mount *mount = container_of(work, struct plait_mount, committer.work);
	struct plait_inode *pi;
	LIST_HEAD(due);

	spin_lock(&mount->lock);
	mount->rounds_begun++;
	list_splice_init(&mount->uncommitted, &due);
	while ((pi = list_first_entry_or_null(&due, struct plait_inode, uncommitted))) {
		list_del_init(&pi->uncommitted);
		spin_unlock(&mount->lock);
		commit(&pi->vfs, false);
		iput(&pi->vfs);
		plait_mount_end(mount);
		spin_lock(&mount->lock);
	}
	WRITE_ONCE(mount->rounds_ended, mount->rounds_begun);
	spin_unlock(&mount->lock);
	wake_up_all(&mount->idle);
}

/* Has the committer make a round now, and waits for it as flush_work() would not: killably. */
int plait_commit_all(struct plait_mount *mount)
{
	u64 round;

	if (plait_aborted(mount))
		return 0;
	spin_lock(&mount->lock);
	round = mount->rounds_begun;
	mod_delayed_work(mount->queues[PLAIT_CHORES], &mount->committer, 0);
	spin_unlock(&mount->lock);
	return plait_waited(wait_event_killable_timeout(mount->idle,
							READ_ONCE(mount->rounds_ended) > round,
							plait_patience(mount)));
}

/*
 * Gives the servers all that was written so far. It fails only if the caller stops waiting:
 * the errors of writes and commits are kept in the mapping.
 */
int plait_settle(struct inode *inode)
{
	return plait_write_back(inode, 0, LLONG_MAX) ?: plait_commit(inode);
}

/* Has the daemon sync what is committed. One that has taken over learns what the last was told. */
int plait_sync(struct inode *inode, u64 handle)
{
	struct plait_inode *pi = plait_inode(inode);
	struct plait_mount *mount = plait_mount(inode);
	struct plait_call call = {
		.up = { .op = PLAIT_OP_SYNC, .inode = pi->number, .handle = handle },
	};
	u64 committed;
	int err;

	spin_lock(&pi->lock);
	committed = pi->committed;
	call.up.offset = i_size_read(inode);
	call.up.generation = pi->unsynced_from;
	call.up.other = pi->unsynced_under;
	spin_unlock(&pi->lock);
	err = plait_call_into(mount, &call, NULL, 0);
	if (plait_gave_up(err))
		return err;
	spin_lock(&pi->lock);
	if (pi->confirmed == committed) {
		pi->unsynced_from = 0;
		pi->unsynced_small = false;
	}
	if (err) {
		pi->failures++;
		pi->failure = err;
	}
	spin_unlock(&pi->lock);
	return err;
}
