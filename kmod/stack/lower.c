// SPDX-License-Identifier: GPL-2.0
/* The lower mounts: which are alive, which has the names, and which is the next home. */

#include <linux/nospec.h>
#include <linux/statfs.h>
#include <linux/uaccess.h>

#include "stack.h"

#define DOUBT_PERIOD (10 * HZ)

/* Returns the count of lower mounts if the dentry is on none. */
unsigned int plait_lower_index(struct plait_stack *stack, const struct dentry *lower)
{
	unsigned int i = 0;

	while (i < stack->count && stack->lowers[i].root.dentry->d_sb != lower->d_sb)
		i++;
	return i;
}

/* It takes no reference. */
struct path plait_lower_path(struct plait_stack *stack, struct dentry *lower)
{
	struct path root = stack->lowers[plait_lower_index(stack, lower)].root;

	return (struct path){ .mnt = root.mnt, .dentry = lower };
}

static bool disconnected(int err)
{
	return err == -ENOTCONN || err == -ECONNABORTED;
}

static bool answers(struct plait_lower *lower)
{
	struct kstatfs stat;

	WRITE_ONCE(lower->doubt_at, jiffies + DOUBT_PERIOD);
	WRITE_ONCE(lower->dead, disconnected(vfs_statfs(&lower->root, &stat)));
	return !READ_ONCE(lower->dead);
}

/* A mount whose link was down comes back, so a dead one is asked again now and then. */
bool plait_lower_usable(struct plait_stack *stack, unsigned int index)
{
	struct plait_lower *lower = &stack->lowers[index];

	return !READ_ONCE(lower->dead) ||
	       (time_after(jiffies, READ_ONCE(lower->doubt_at)) && answers(lower));
}

static void move_names(struct plait_stack *stack, unsigned int from)
{
	unsigned int step;

	for (step = 1; step < stack->count && READ_ONCE(stack->names) == from; step++) {
		unsigned int to = (from + step) % stack->count;

		if (answers(&stack->lowers[to])) {
			/* It has seen none of the changes. */
			shrink_dcache_sb(stack->lowers[to].root.dentry->d_sb);
			cmpxchg(&stack->names, from, to);
		}
	}
}

/* Whether an error means that the whole mount is gone, and not just one file's server. */
bool plait_lower_died(struct plait_stack *stack, unsigned int index, int err)
{
	if (!disconnected(err) || answers(&stack->lowers[index]))
		return false;
	pr_warn_ratelimited("plait: lower mount %u has died\n", index);
	move_names(stack, index);
	return true;
}

/*
 * Passes on the result of a call on the names mount. If that has died with the call undone, ESTALE
 * has the VFS begin again, on the next one.
 */
int plait_lower_result(struct plait_stack *stack, const struct dentry *lower, int err)
{
	unsigned int index = plait_lower_index(stack, lower);

	if (plait_lower_died(stack, index, err) && err == -ENOTCONN &&
	    READ_ONCE(stack->names) != index)
		return -ESTALE;
	return err;
}

/* Of equals, the names mount comes last: every open would queue behind its files' data. */
static unsigned int load_of(struct plait_stack *stack, unsigned int index)
{
	return 2 * atomic_read(&stack->lowers[index].homes) + (index == READ_ONCE(stack->names));
}

/* Counts a home on the live mount with the fewest, from first onwards; or on first, if need be. */
unsigned int plait_claim_home(struct plait_stack *stack, unsigned int first, bool insist)
{
	unsigned int step, best = first;
	u64 usable = 0;

	for (step = 0; step < stack->count; step++)
		usable |= (u64)plait_lower_usable(stack, step) << step;
	insist &= !!(usable & BIT_ULL(first));
	spin_lock(&stack->choosing);
	for (step = 1; !insist && step < stack->count; step++) {
		unsigned int i = (first + step) % stack->count;

		if (usable & BIT_ULL(i) &&
		    (!(usable & BIT_ULL(best)) || load_of(stack, i) < load_of(stack, best)))
			best = i;
	}
	atomic_inc(&stack->lowers[best].homes);
	spin_unlock(&stack->choosing);
	return best;
}

long plait_stack_ioctl(struct file *file, unsigned int command, unsigned long argument)
{
	struct plait_lower_stats __user *user = (void __user *)argument;
	struct plait_stack *stack = plait_stack(file_inode(file));
	struct plait_lower_stats stats = { .policy = stack->policy };
	struct plait_lower *lower;

	if (command != PLAIT_IOC_LOWER_STATS)
		return -ENOTTY;
	if (get_user(stats.index, &user->index))
		return -EFAULT;
	if (stats.index >= stack->count)
		return -ENOENT;
	lower = &stack->lowers[array_index_nospec(stats.index, stack->count)];
	stats.alive = plait_lower_usable(stack, stats.index);
	stats.names = READ_ONCE(stack->names) == stats.index;
	stats.homes = atomic_read(&lower->homes);
	stats.bytes_read = atomic64_read(&lower->bytes_read);
	stats.bytes_written = atomic64_read(&lower->bytes_written);
	return copy_to_user(user, &stats, sizeof(stats)) ? -EFAULT : 0;
}
