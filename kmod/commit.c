// SPDX-License-Identifier: GPL-2.0
/*
 * What follows a confirmed write: its end and its time are committed to the metadata server, and
 * its server's boot id is watched until a sync has made it durable.
 */

#include <linux/slab.h>

#include "io.h"

#define COMMIT_DELAY HZ

int plait_witnesses_reserve(struct inode *inode, unsigned int width)
{
	struct plait_inode *pi = plait_inode(inode);
	struct plait_witness *spare;

	if (READ_ONCE(pi->witness_count) >= width)
		return 0;
	spare = kcalloc(width, sizeof(*spare), GFP_KERNEL_ACCOUNT);
	if (!spare)
		return -ENOMEM;
	spin_lock(&pi->lock);
	if (pi->witness_count < width) {
		if (pi->witnesses)
			memcpy(spare, pi->witnesses, pi->witness_count * sizeof(*spare));
		swap(pi->witnesses, spare);
		WRITE_ONCE(pi->witness_count, width);
	}
	spin_unlock(&pi->lock);
	kfree(spare);
	return 0;
}

static void check_boot_id(struct plait_inode *pi, const struct plait_request *request)
{
	u32 server = request->strand->server->id;
	struct plait_witness *witness;

	lockdep_assert_held(&pi->lock);
	if (request->datafile >= pi->witness_count)
		return;
	witness = &pi->witnesses[request->datafile];
	if (witness->boot_id && witness->server == server && witness->boot_id != request->boot_id) {
		mapping_set_error(pi->vfs.i_mapping, -EIO);
		pi->failures++;
	}
	if (request->io->op == PLAIT_WIRE_WRITE)
		*witness = (struct plait_witness){ request->boot_id, pi->confirmed, server };
	else if (witness->confirmed <= request->io->confirmed)
		witness->boot_id = 0;
}

/* A truncation makes the ends of the writes before it void. */
static void note_end(struct plait_inode *pi, const struct plait_request *request)
{
	u32 generation = request->access.truncate_generation;
	loff_t end = request->io->pos + request->skip + request->length;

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

/* Takes note of a write or a sync that succeeded. */
void plait_confirm(const struct plait_request *request)
{
	struct plait_inode *pi = plait_inode(request->io->inode);
	bool wrote = request->io->op == PLAIT_WIRE_WRITE;

	spin_lock(&pi->lock);
	if (wrote)
		note_end(pi, request);
	check_boot_id(pi, request);
	spin_unlock(&pi->lock);
	if (wrote)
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
