// SPDX-License-Identifier: GPL-2.0
/*
 * A server frees a file with its last name, so an open fails with ESTALE if that goes between the
 * lookup and the lower open. The VFS tries once more, and removals on this machine wait for that.
 */

#include <linux/namei.h>

#include "stack.h"

/* The caller may give up between its lookup and its open, and nothing tells of that. */
#define RETRY_PATIENCE (2 * HZ)

/* Notes the lookup of a second try. It returns false if the file is about to lose that name. */
bool plait_expect_open(struct inode *inode, struct dentry *name, unsigned int flags)
{
	struct plait_upper *upper = plait_upper(inode);

	if (~flags & (LOOKUP_OPEN | LOOKUP_REVAL) || flags & (LOOKUP_EXCL | LOOKUP_DIRECTORY) ||
	    !S_ISREG(inode->i_mode))
		return true;
	spin_lock(&upper->lock);
	if (time_after(jiffies, READ_ONCE(upper->expected_until)))
		xa_destroy(&upper->expected); /* those who gave up */
	WRITE_ONCE(upper->expected_until, jiffies + RETRY_PATIENCE);
	spin_unlock(&upper->lock);
	/* Without memory, it takes its chance. */
	xa_store(&upper->expected, current->pid, xa_mk_value(0), GFP_KERNEL);
	smp_mb(); /* either the remover sees this, or this sees the remover */
	return smp_load_acquire(&upper->leaving) != name; /* pairs with plait_left() */
}

void plait_end_expectation(struct inode *inode)
{
	struct plait_upper *upper = plait_upper(inode);

	if (!xa_empty(&upper->expected) && xa_erase(&upper->expected, current->pid))
		wake_up_all(&upper->wait);
}

/* Waits for the opens that are expected, and turns further ones away until plait_left(). */
void plait_leave(struct dentry *name)
{
	struct plait_upper *upper = plait_upper(d_inode(name));
	long patience;

	WRITE_ONCE(upper->leaving, name);
	smp_mb(); /* pairs with plait_expect_open() */
	if (xa_empty(&upper->expected))
		return;
	patience = READ_ONCE(upper->expected_until) - jiffies;
	wait_event_killable_timeout(upper->wait, xa_empty(&upper->expected),
				    clamp_t(long, patience, 0, RETRY_PATIENCE));
}

void plait_left(struct dentry *name)
{
	/* Pairs with plait_expect_open(), whose caller then sees the lower name gone. */
	smp_store_release(&plait_upper(d_inode(name))->leaving, NULL);
}
