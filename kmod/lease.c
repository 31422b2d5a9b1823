// SPDX-License-Identifier: GPL-2.0
/*
 * Winning and using leases. The module holds no more of an inode than its daemon does. A use covers
 * the cache and the start of I/Os; a recall waits for the uses, and then for the I/Os.
 */

#include <linux/slab.h>

#include "io.h"

struct plait_stamp plait_stamp(struct plait_mount *mount)
{
	u64 ended = atomic64_read_acquire(&mount->changes_ended);

	return (struct plait_stamp){
		.attr_as_of = atomic64_read(&mount->changes_begun) == ended ? ended + 1 : 0,
		.clock = atomic64_read(&mount->clock),
	};
}

/* Whether the session or the daemon has changed since an upcall was made. */
bool plait_voided(struct plait_mount *mount, const struct plait_stamp *stamp)
{
	return atomic64_read(&mount->voided) > stamp->clock;
}

/* Notes that the lease covers the attributes which have just been stored. */
void plait_take_lease(struct plait_inode *pi, const struct plait_attr *attr,
		      const struct plait_stamp *stamp)
{
	struct plait_mount *mount = plait_mount(&pi->vfs);

	lockdep_assert_held(&pi->lock);
	if (!pi->generation)
		WRITE_ONCE(pi->generation, atomic_long_inc_return(&mount->generations));
	if (!(attr->flags & PLAIT_ATTR_SETTLED))
		return;
	WRITE_ONCE(pi->attr_as_of, plait_caches(pi->lease) ? stamp->attr_as_of : 0);
	WRITE_ONCE(pi->bare, attr->flags & PLAIT_ATTR_BARE);
	if (!pi->known)
		forget_all_cached_acls(&pi->vfs);
	smp_store_release(&pi->known, true); /* pairs with plait_known() */
}

static int install(struct inode *inode, const struct plait_leased *leased,
		   size_t size, const struct plait_stamp *stamp)
{
	struct plait_inode *pi = plait_inode(inode);
	struct plait_routes *routes;
	int err = -EAGAIN;

	if (!plait_attr_fits(inode, &leased->attr) || !leased->attr.lease)
		return -EIO;
	routes = plait_routes_new(plait_mount(inode), &leased->access,
				  size - offsetof(struct plait_leased, access));
	if (IS_ERR(routes))
		return PTR_ERR(routes);
	spin_lock(&pi->lock);
	if (pi->lost || pi->recall == PLAIT_PURGING || plait_voided(plait_mount(inode), stamp))
		goto unlock;
	/* The reply to a later upcall may have brought more. */
	if (pi->lease != PLAIT_ALONE || leased->attr.lease == PLAIT_ALONE) {
		if (!plait_set_access(pi, &leased->access, &routes))
			goto unlock;
		pi->write_session = leased->access.session;
		pi->accesses++;
		WRITE_ONCE(pi->through, leased->attr.flags & PLAIT_ATTR_THROUGH);
	}
	if (plait_store(pi, &leased->attr)) {
		WRITE_ONCE(pi->lease, pi->lease == PLAIT_ALONE ? PLAIT_ALONE : leased->attr.lease);
		plait_take_lease(pi, &leased->attr, stamp);
	} else if (pi->lease != PLAIT_ALONE) {
		WRITE_ONCE(pi->lease, leased->attr.lease);
	}
	err = 0;
unlock:
	spin_unlock(&pi->lock);
	kfree(routes);
	return err;
}

/*
 * Makes an upcall that brings a lease, and returns with a use of it and the reply's body, or fails
 * with EAGAIN if the reply was void. The use begins as the daemon writes the reply, so that no
 * recall can come first, time after time.
 */
int plait_win(struct inode *inode, struct plait_call *call)
{
	struct plait_stamp stamp = plait_stamp(plait_mount(inode));
	struct plait_inode *pi = plait_inode(inode);
	int err;

	call->up.inode = pi->number;
	call->reserves = &pi->users;
	err = plait_call(plait_mount(inode), call);
	if (err)
		return err == -EAGAIN ? -EIO : err;
	err = -EIO;
	if (call->body_size >= sizeof(struct plait_leased))
		err = install(inode, call->body, call->body_size, &stamp);
	if (err) {
		plait_use_end(inode);
		kvfree(call->body);
	}
	return err;
}

static bool meets(enum plait_lease lease, enum plait_need need)
{
	switch (need) {
	case PLAIT_NEED_READ:
		return plait_caches(lease);
	case PLAIT_NEED_WRITE:
		return lease == PLAIT_SHARED || lease == PLAIT_ALONE;
	case PLAIT_NEED_ALONE:
		return lease == PLAIT_ALONE;
	default:
		return lease != PLAIT_NO_LEASE;
	}
}

static int try_use(struct inode *inode, enum plait_need need)
{
	struct plait_inode *pi = plait_inode(inode);
	int lease = PLAIT_NO_LEASE;

	if (!plait_live(plait_mount(inode)))
		return lease;
	spin_lock(&pi->lock);
	if (pi->recall == PLAIT_HELD && meets(pi->lease, need)) {
		atomic_inc(&pi->users);
		lease = pi->lease;
	}
	spin_unlock(&pi->lock);
	return lease;
}

/* Waits for a lease that meets a need, and returns it. It then stays until plait_use_end(). */
int plait_use(struct inode *inode, enum plait_need need)
{
	struct plait_call call = { .up = { .op = PLAIT_OP_LEASE, .mode = need } };
	int result = try_use(inode, need);

	while (!result || result == -EAGAIN) {
		result = plait_await_recall(inode) ?: try_use(inode, need);
		if (result)
			break;
		result = plait_win(inode, &call);
		if (result)
			continue;
		result = ((struct plait_leased *)call.body)->attr.lease;
		kvfree(call.body);
		if (!meets(result, need))
			result = -EIO;
		else if (!plait_live(plait_mount(inode))) /* the daemon is about to renew */
			result = -EAGAIN;
		if (result < 0)
			plait_use_end(inode);
	}
	return result;
}

/* The same for a descriptor, which may learn from the wait that it is of no more use. */
int plait_use_file(struct file *file, enum plait_need need)
{
	int lease = plait_evicted(file) ?: plait_use(file_inode(file), need);

	if (lease < 0 || !plait_evicted(file))
		return lease;
	plait_use_end(file_inode(file));
	return -EIO;
}

/* Ties an upcall through a descriptor to the session under which that is still of use. */
int plait_bind(struct file *file, struct plait_call *call)
{
	/* Pairs with plait_renew(), which has ended the descriptors of the last one first. */
	call->up.session = smp_load_acquire(&plait_mount(file_inode(file))->session);
	return plait_evicted(file);
}

void plait_use_end(struct inode *inode)
{
	struct plait_inode *pi = plait_inode(inode);

	if (atomic_dec_and_test(&pi->users) && wq_has_sleeper(&pi->wait))
		wake_up_all(&pi->wait);
}
