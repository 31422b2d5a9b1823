// SPDX-License-Identifier: GPL-2.0
/*
 * Locks. The metadata server decides, and the VFS's own lists stay empty. The module only keeps
 * the daemon's latest list for each file: to know which closes matter, and for the next daemon.
 */

#include <linux/slab.h>

#include "closed.h"
#include "io.h"

static struct plait_lock holder(struct inode *inode, enum plait_lock_family family,
				fl_owner_t owner)
{
	return (struct plait_lock){
		.inode = plait_inode(inode)->number,
		.owner = siphash_1u64((uintptr_t)owner, &plait_mount(inode)->owner_key),
		.last = OFFSET_MAX,
		.family = family,
	};
}

static struct plait_call call_about(enum plait_op op, const struct plait_lock *lock)
{
	return (struct plait_call){
		.up = { .op = op, .inode = lock->inode, .text_size = sizeof(*lock) },
		.text = (const char *)lock,
	};
}

/* Returns 1 if a new daemon or a new session may know nothing of the reply. */
static int set_once(struct inode *inode, struct file *file, const struct plait_lock *wanted)
{
	struct plait_call call = call_about(PLAIT_OP_LOCK, wanted);
	struct plait_mount *mount = plait_mount(inode);
	struct plait_stamp stamp = plait_stamp(mount);
	struct plait_inode *pi = plait_inode(inode);
	int result = (file ? plait_bind(file, &call) : 0) ?: plait_call(mount, &call);
	struct plait_lock *locks = call.body;

	spin_lock(&pi->lock);
	if (result) {
		pi->locks_unsure |= result != -EAGAIN;
	} else if (plait_voided(mount, &stamp)) {
		result = 1;
	} else {
		swap(pi->locks, locks);
		pi->unlocking.inode = 0;
		pi->lock_count = call.body_size / sizeof(*locks);
	}
	spin_unlock(&pi->lock);
	kvfree(locks);
	return result;
}

/* Takes a holder off the list, and returns whether it may have had a lock. */
static bool forget(struct plait_inode *pi, const struct plait_lock *gone)
{
	size_t i, kept = 0;
	bool held;

	spin_lock(&pi->lock);
	for (i = 0; i < pi->lock_count; i++)
		if (pi->locks[i].owner != gone->owner || pi->locks[i].family != gone->family)
			pi->locks[kept++] = pi->locks[i];
	held = kept < pi->lock_count || pi->locks_unsure;
	pi->lock_count = kept;
	spin_unlock(&pi->lock);
	return held;
}

/* Clearing a lock takes no descriptor. */
static int set(struct inode *inode, struct file *file, const struct plait_lock *wanted)
{
	struct plait_inode *pi = plait_inode(inode);
	int result = plait_take_turn(pi, &pi->locking);

	if (result)
		return result;
	spin_lock(&pi->lock);
	if (wanted->kind == PLAIT_UNLOCKED)
		pi->unlocking = *wanted;
	spin_unlock(&pi->lock);
	do {
		result = set_once(inode, file, wanted);
	} while (result > 0);
	/* A flock is given up before it is converted. */
	if (result == -EAGAIN && wanted->family == PLAIT_FLOCK)
		forget(pi, wanted);
	spin_lock(&pi->lock);
	pi->locking = false;
	wake_up_all(&pi->wait);
	spin_unlock(&pi->lock);
	return result;
}

/* For a close. The locks go even if the task does not stay to see it. */
void plait_unlock_all(struct inode *inode, enum plait_lock_family family, fl_owner_t owner)
{
	struct plait_inode *pi = plait_inode(inode);
	struct plait_call notice;
	struct plait_lock all;

	if (!READ_ONCE(pi->lock_count) && !READ_ONCE(pi->locks_unsure))
		return;
	all = holder(inode, family, owner);
	if (!forget(pi, &all) || !set(inode, NULL, &all))
		return;
	notice = call_about(PLAIT_OP_LOCK, &all);
	plait_notify(plait_mount(inode), &notice);
}

static int test(struct inode *inode, const struct plait_lock *wanted, struct file_lock *request)
{
	struct plait_call call = call_about(PLAIT_OP_TESTLOCK, wanted);
	struct plait_lock found;
	int err = plait_call_into(plait_mount(inode), &call, &found, sizeof(found));

	if (err)
		return err;
	if (found.kind == PLAIT_UNLOCKED) {
		plait_fl(request, type) = F_UNLCK;
		return 0;
	}
	if (found.start > found.last || found.last > OFFSET_MAX)
		return -EIO;
	plait_fl(request, type) = found.kind == PLAIT_READ_LOCKED ? F_RDLCK : F_WRLCK;
	plait_fl(request, flags) = found.family == PLAIT_PROCESS_LOCK ? FL_POSIX : FL_OFDLCK;
	plait_fl(request, pid) = found.pid;
	request->fl_start = found.start;
	request->fl_end = found.last;
	return 0;
}

/* The wait sets nothing, so any signal may end it. A time limit is for servers, not for locks. */
static int await(struct inode *inode, const struct plait_lock *wanted)
{
	struct plait_call call = call_about(PLAIT_OP_AWAITLOCK, wanted);
	int err;

	call.interruptible = true;
	err = plait_call_into(plait_mount(inode), &call, NULL, 0);
	if (err == -EINTR)
		return -ERESTARTSYS;
	return err == -ETIMEDOUT ? 0 : err;
}

static struct plait_lock describe(struct inode *inode, struct file_lock *request)
{
	struct plait_lock lock = holder(inode, PLAIT_PROCESS_LOCK, plait_fl(request, owner));

	if (plait_fl(request, flags) & FL_FLOCK)
		lock.family = PLAIT_FLOCK;
	else if (plait_fl(request, flags) & FL_OFDLCK)
		lock.family = PLAIT_DESCRIPTION_LOCK;
	if (plait_fl(request, type) != F_UNLCK)
		lock.kind = plait_fl(request, type) == F_RDLCK ? PLAIT_READ_LOCKED :
								 PLAIT_WRITE_LOCKED;
	lock.start = request->fl_start;
	lock.last = request->fl_end;
	lock.pid = plait_fl(request, pid);
	return lock;
}

/* Serves both fcntl() and flock(). */
int plait_lock(struct file *file, int command, struct file_lock *request)
{
	struct plait_handle *handle = file->private_data;
	fl_owner_t owner = plait_fl(request, owner);
	struct inode *inode = file_inode(file);
	struct plait_lock wanted = describe(inode, request);
	int err;

	if (IS_GETLK(command) || command == F_OFD_GETLK)
		return test(inode, &wanted, request);
	if (wanted.kind == PLAIT_UNLOCKED)
		return set(inode, NULL, &wanted);
	for (;;) {
		err = set(inode, file, &wanted);
		if (!err && owner == current->files &&
		    plait_closed_meanwhile(file, &handle->closed))
			plait_unlock_all(inode, PLAIT_PROCESS_LOCK, owner);
		if (err != -EAGAIN || !(plait_fl(request, flags) & FL_SLEEP))
			return err;
		err = await(inode, &wanted);
		if (err)
			return err;
	}
}
