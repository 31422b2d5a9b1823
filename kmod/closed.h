/* SPDX-License-Identifier: GPL-2.0 */
#ifndef PLAIT_CLOSED_H
#define PLAIT_CLOSED_H

#include <linux/fdtable.h>
#include <linux/sched.h>

static inline int plait_is_file(const void *wanted, struct file *file, unsigned int number)
{
	return file == wanted;
}

/*
 * A process's lock that is granted after its descriptor's close must go. The VFS sees to that only
 * for locks on the inode's own lists. @closed is set by each flush, before that frees locks.
 */
static inline bool plait_closed_meanwhile(struct file *file, const bool *closed)
{
	smp_mb(); /* either that close sees the lock, or this sees the close */
	return READ_ONCE(*closed) && !iterate_fd(current->files, 0, plait_is_file, file);
}

#endif
