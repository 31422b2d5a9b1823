/* SPDX-License-Identifier: GPL-2.0 */
/* Which connection a request takes: a strand to a server, or a lower mount of a horizontal one. */
#ifndef PLAIT_POLICY_H
#define PLAIT_POLICY_H

#include <linux/fs_parser.h>
#include <linux/sched.h>

enum plait_policy { PLAIT_AUTO, PLAIT_TTOS, PLAIT_TTOM };

extern const struct constant_table plait_policies[];

static inline bool plait_takes_turns(enum plait_policy policy, bool reads)
{
	return policy == PLAIT_TTOM || (policy == PLAIT_AUTO && reads);
}

/* The one of count connections that TtoS gives to a descriptor of this thread. */
static inline unsigned int plait_own_pick(unsigned int count)
{
	return task_pid_vnr(current) % count;
}

static inline unsigned int plait_next_turn(atomic_t *turn, unsigned int count)
{
	return (unsigned int)atomic_inc_return(turn) % count;
}

#endif
