// SPDX-License-Identifier: GPL-2.0
/* Open files: their homes, their lower files, and settling. */

#include <linux/cred.h>
#include <linux/file.h>
#include <linux/slab.h>

#include "stack.h"

static int change_mode(struct dentry *lower, umode_t mode)
{
	struct iattr change = { .ia_valid = ATTR_MODE, .ia_mode = mode };
	int err;

	inode_lock(d_inode(lower));
	err = notify_change(plait_no_idmap, lower, &change, NULL);
	inode_unlock(d_inode(lower));
	return err;
}

static struct file *open_undelegated(struct file *file, const struct path *path, int flags)
{
	struct file *lower;

	if (flags & O_DIRECT || !plait_gets_delegations(path->dentry))
		return plait_open_lower(file, path, flags);
	lower = plait_open_lower(file, path, (flags & ~O_APPEND) | O_DIRECT);
	if (!IS_ERR(lower)) {
		lower->f_flags = (lower->f_flags & ~O_DIRECT) | (flags & O_APPEND);
		lower->f_iocb_flags = iocb_flags(lower);
	}
	return lower;
}

/* The open that made a file may write it whatever its mode, but a server sees two calls. */
static struct file *open_own_making(struct file *file, const struct path *path, int flags)
{
	umode_t mode = d_inode(path->dentry)->i_mode;
	struct file *lower;
	int err = change_mode(path->dentry, mode | 0600);

	if (err)
		return ERR_PTR(-EACCES);
	lower = open_undelegated(file, path, flags);
	err = change_mode(path->dentry, mode);
	if (err && !IS_ERR(lower))
		fput(lower);
	return err ? ERR_PTR(err) : lower;
}

static struct file *open_lower(struct file *file, struct dentry *dentry, bool at_open)
{
	int flags = file->f_flags & ~(O_CREAT | O_EXCL | O_NOCTTY | O_TRUNC);
	struct plait_stack *stack = plait_stack(file_inode(file));
	struct path path = plait_lower_path(stack, dentry);
	int err = plait_freshen(file_inode(file), dentry);
	struct file *lower = err ? ERR_PTR(err) : open_undelegated(file, &path, flags);

	if (lower == ERR_PTR(-EACCES) && at_open && file->f_mode & FMODE_CREATED)
		lower = open_own_making(file, &path, flags);
	if (lower == ERR_PTR(-EOPENSTALE) || lower == ERR_PTR(-ENOENT))
		lower = ERR_PTR(-ESTALE);
	if (IS_ERR(lower) || !plait_takes_turns(stack->policy, true))
		return lower;
	/* Its own read-ahead would fetch the other mounts' turns. */
	spin_lock(&lower->f_lock);
	lower->f_mode |= FMODE_RANDOM;
	spin_unlock(&lower->f_lock);
	lower->f_ra.ra_pages = PLAIT_TURN_SIZE / PAGE_SIZE;
	return lower;
}

/* A cached dentry may be that of a removed file, whose number this one has been given. */
static struct file *open_on(struct file *file, unsigned int index, bool at_open)
{
	struct plait_stack *stack = plait_stack(file_inode(file));
	struct file *lower = ERR_PTR(-ESTALE);
	unsigned int tries;

	for (tries = 0; tries < 2 && lower == ERR_PTR(-ESTALE); tries++) {
		bool named = index == READ_ONCE(stack->names);
		struct dentry *dentry = named ? plait_named(file->f_path.dentry) :
						plait_walk(file->f_path.dentry, index);

		if (IS_ERR(dentry)) {
			lower = ERR_CAST(dentry);
			break;
		}
		lower = plait_lower_index(stack, dentry) != index ? ERR_PTR(-ESTALE) :
			open_lower(file, dentry, at_open);
		if (lower == ERR_PTR(-ESTALE) && !named)
			d_invalidate(dentry);
		dput(dentry);
	}
	plait_lower_died(stack, index, PTR_ERR_OR_ZERO(lower));
	return lower;
}

/* A reader prefers the last home, whose cache may be warm. The names mount is the last resort. */
static struct file *found_home(struct file *file, struct dentry *named)
{
	struct plait_upper *upper = plait_upper(file_inode(file));
	struct plait_stack *stack = plait_stack(&upper->vfs);
	bool returns = upper->had_home && !(file->f_mode & FMODE_WRITE);
	unsigned int home = returns ? upper->home : plait_own_pick(stack->count);
	struct file *lower;

	lockdep_assert_held(&upper->opening);
	home = plait_claim_home(stack, home, returns);
	lower = open_on(file, home, true);
	if (IS_ERR(lower) && home != READ_ONCE(stack->names)) {
		atomic_dec(&stack->lowers[home].homes);
		home = plait_claim_home(stack, READ_ONCE(stack->names), true);
		lower = open_on(file, home, true);
	}
	if (IS_ERR(lower)) {
		atomic_dec(&stack->lowers[home].homes);
		return lower;
	}
	spin_lock(&upper->lock);
	upper->had_home = true;
	upper->home = home;
	upper->at_home = dget(lower->f_path.dentry);
	upper->at_names = dget(named);
	spin_unlock(&upper->lock);
	return lower;
}

static void count_close(struct plait_upper *upper)
{
	struct dentry *at_home = NULL, *at_names = NULL;

	spin_lock(&upper->lock);
	if (!--upper->opens && upper->at_home) {
		swap(at_home, upper->at_home);
		swap(at_names, upper->at_names);
		atomic_dec(&plait_stack(&upper->vfs)->lowers[upper->home].homes);
	}
	spin_unlock(&upper->lock);
	dput(at_home);
	dput(at_names);
}

static int open_at_home(struct file *file, struct plait_descriptor *descriptor,
			struct dentry *named)
{
	struct plait_upper *upper = plait_upper(file_inode(file));
	struct plait_stack *stack = plait_stack(&upper->vfs);
	struct dentry *at_home;
	struct file *lower;

	if (mutex_lock_killable(&upper->opening))
		return -EINTR;
	spin_lock(&upper->lock);
	upper->opens++;
	at_home = upper->at_home;
	spin_unlock(&upper->lock);
	lower = at_home ? NULL : found_home(file, named);
	mutex_unlock(&upper->opening);
	lower = lower ?: open_lower(file, at_home, true);
	if (IS_ERR(lower)) {
		count_close(upper);
		return PTR_ERR(lower);
	}
	descriptor->home = upper->home;
	descriptor->own = at_home ? plait_own_pick(stack->count) : upper->home;
	descriptor->lowers[upper->home] = lower;
	plait_mirror_size(&upper->vfs, file_inode(lower));
	return 0;
}

/* An open sees what other machines have closed. ESTALE has the VFS look the name up again. */
static int see_other_machines(struct file *file, struct dentry *named)
{
	struct inode *inode = file_inode(file);
	int err;

	if (file->f_mode & FMODE_CREATED)
		return 0;
	plait_outdate(inode, &plait_upper(inode)->attributes, PLAIT_MAX_STRANDS);
	if (d_unlinked(file->f_path.dentry))
		return 0;
	err = plait_freshen_attributes(inode, named);
	return err == -ENOENT ? -ESTALE : plait_lower_result(plait_stack(inode), named, err);
}

static int open_descriptor(struct inode *inode, struct file *file)
{
	struct dentry *named = plait_named(file->f_path.dentry);
	struct plait_stack *stack = plait_stack(inode);
	struct plait_descriptor *descriptor;
	int err = -ENOMEM;

	if (IS_ERR(named))
		return PTR_ERR(named);
	descriptor = kzalloc(struct_size(descriptor, lowers, stack->count), GFP_KERNEL_ACCOUNT);
	if (descriptor)
		err = see_other_machines(file, named) ?: open_at_home(file, descriptor, named);
	dput(named);
	if (err) {
		kfree(descriptor);
		return err;
	}
	descriptor->upper = file;
	descriptor->direct = file->f_flags & O_DIRECT;
	file->private_data = descriptor;
	file->f_mode |= plait_home_file(file)->f_mode & FMODE_CAN_ODIRECT;
	return 0;
}

int plait_stack_open(struct inode *inode, struct file *file)
{
	int err = open_descriptor(inode, file);

	plait_end_expectation(inode);
	return err;
}

/* Returns a descriptor's file on a lower mount, or NULL if its home has to do. */
struct file *plait_lower_file(struct file *file, unsigned int index)
{
	struct plait_descriptor *descriptor = file->private_data;
	/* Pairs with the exchange below. */
	struct file *lower = smp_load_acquire(&descriptor->lowers[index]);
	const struct cred *caller;

	if (index == descriptor->home)
		return lower;
	if (!plait_lower_usable(plait_stack(file_inode(file)), index) ||
	    test_bit(index, descriptor->refused))
		return NULL;
	if (lower)
		return lower;
	caller = override_creds(file->f_cred);
	lower = open_on(file, index, false);
	revert_creds(caller);
	if (IS_ERR(lower)) {
		set_bit(index, descriptor->refused);
		return NULL;
	}
	if (cmpxchg(&descriptor->lowers[index], NULL, lower))
		fput(lower);
	return descriptor->lowers[index];
}

static int await_strays(struct plait_upper *upper)
{
	return wait_event_killable(upper->wait, !READ_ONCE(upper->strays)) ? -EINTR : 0;
}

/* Sends all the file's I/O home until plait_move_out(), which must follow even a failure. */
int plait_move_in(struct inode *inode)
{
	struct plait_upper *upper = plait_upper(inode);

	spin_lock(&upper->lock);
	upper->settled++;
	spin_unlock(&upper->lock);
	return await_strays(upper);
}

/* What was changed must have reached the server. The count of mounts says that nothing was. */
void plait_move_out(struct inode *inode, unsigned int changed_at)
{
	struct plait_upper *upper = plait_upper(inode);

	if (changed_at < plait_stack(inode)->count)
		plait_outdate(inode, &upper->bytes, changed_at);
	spin_lock(&upper->lock);
	upper->settled--;
	spin_unlock(&upper->lock);
}

/* Moves in until the descriptor is released. Strays that are under way see to the home's cache. */
void plait_settle_at_once(struct file *file)
{
	struct plait_upper *upper = plait_upper(file_inode(file));
	struct plait_descriptor *descriptor = file->private_data;

	spin_lock(&upper->lock);
	upper->settled += !descriptor->settled;
	descriptor->settled = true;
	spin_unlock(&upper->lock);
}

/* Settles, and readies the home. */
int plait_settle_file(struct file *file)
{
	plait_settle_at_once(file);
	return await_strays(plait_upper(file_inode(file))) ?:
	       plait_freshen(file_inode(file), plait_home_file(file)->f_path.dentry);
}

int plait_stack_release(struct inode *inode, struct file *file)
{
	struct plait_descriptor *descriptor = file->private_data;
	unsigned int i, count = plait_stack(inode)->count;
	struct file *home = plait_home_file(file);
	bool writable = file->f_mode & FMODE_WRITE;

	/* A mapping, or a call that was under way, may have written since the last close. */
	if (writable && descriptor->settled) {
		filemap_write_and_wait(home->f_mapping);
		if (home->f_op->flush)
			home->f_op->flush(home, home);
	}
	/* A lock is how a program learns that another machine's writes are there to be read. */
	if (descriptor->settled)
		plait_move_out(inode, writable || descriptor->locked ? descriptor->home : count);
	if (writable)
		plait_freshen_names(file->f_path.dentry);
	for (i = 0; i < count; i++)
		if (descriptor->lowers[i])
			fput(descriptor->lowers[i]);
	count_close(plait_upper(inode));
	kfree(descriptor);
	return 0;
}
