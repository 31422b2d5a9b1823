// SPDX-License-Identifier: GPL-2.0
/* Waits for kernel locks, by kind, stack and file. */

#include "common.h"

/* The flags of lock:contention_begin. */
#define SPINS		1
#define READS		2
#define WRITES		4
#define MUTEX		32

#define FRAMES		48
#define COMPONENTS	16
#define NAME_SIZE	256

struct file_id {
	__u64 inode;			/* 0 for a lock that is no inode's */
	__u32 device;
	__u32 generation;
};

struct site {
	__u64 stack;			/* a hash of its frames, or 0 */
	__u64 flags;
	struct file_id file;
};

struct wait {
	__u64 lock;
	__u64 since;
	struct site site;
};

struct stack {
	__u64 frames[FRAMES];
};

/* From the file up. The root's own name is a slash. */
struct file_path {
	__u8 names[COMPONENTS][NAME_SIZE];
};

static const struct file_path no_path;

MAP(sleepers, HASH, __u32, struct wait, 16384);
/* A wait for an rwlock includes one for the spinlock inside it, so each kind has a place. */
MAP(spinners, PERCPU_ARRAY, __u32, struct wait, 2);
MAP(scratch, PERCPU_ARRAY, __u32, struct stack, 1);
MAP(stacks, HASH, __u64, struct stack, 8192);
MAP(paths, HASH, struct file_id, struct file_path, 2048);
MAP(tallies, HASH, struct site, struct tally, 16384);

static __always_inline __u64 note_stack(void *context)
{
	__u32 i, zero = 0;
	struct stack *stack = bpf_map_lookup_elem(&scratch, &zero);
	__u64 hash = 0;

	if (!stack || bpf_get_stack(context, stack, sizeof(*stack), 0) <= 0)
		return 0;
	for (i = 0; i < FRAMES; i++)
		hash = (hash ^ stack->frames[i] ^ hash >> 29) * 0x9e3779b97f4a7c15;
	if (bpf_map_lookup_elem(&stacks, &hash))
		return hash;
	bpf_map_update_elem(&stacks, &hash, stack, BPF_NOEXIST);
	if (!bpf_map_lookup_elem(&stacks, &hash))
		lose();
	return hash;
}

static __always_inline void note_path(struct inode *inode, struct file_id *id)
{
	void *alias = BPF_CORE_READ(inode, i_dentry.first);
	struct dentry___named *older = NULL;
	struct dentry *dentry = NULL;
	struct file_path *path;
	int i;

	if (!alias || bpf_map_lookup_elem(&paths, id) ||
	    bpf_map_update_elem(&paths, id, &no_path, BPF_NOEXIST))
		return;
	if (bpf_core_field_exists(older->d_u))
		dentry = alias - bpf_core_field_offset(older->d_u);
	else
		dentry = alias - bpf_core_field_offset(dentry->d_alias);
	path = bpf_map_lookup_elem(&paths, id);
	for (i = 0; path && i < COMPONENTS; i++) {
		struct dentry *parent = BPF_CORE_READ(dentry, d_parent);

		bpf_probe_read_kernel_str(path->names[i], NAME_SIZE,
					  BPF_CORE_READ(dentry, d_name.name));
		if (parent == dentry)
			break;
		dentry = parent;
	}
}

/* The tracepoint gives only an address. It is inside an inode if that would point to itself. */
static __always_inline struct inode *inode_of(void *lock)
{
	struct inode *inode = NULL;

	inode = lock - bpf_core_field_offset(inode->i_rwsem);
	if (BPF_CORE_READ(inode, i_data.host) == inode)
		return inode;
	inode = lock - bpf_core_field_offset(inode->i_data.invalidate_lock);
	return BPF_CORE_READ(inode, i_data.host) == inode ? inode : NULL;
}

/* The work is done here, during the wait, and not at its end, when the lock is held. */
SEC("raw_tp/contention_begin")
int begin_wait(struct bpf_raw_tracepoint_args *context)
{
	struct wait *known, wait = { .lock = context->args[0] };
	__u32 thread = bpf_get_current_pid_tgid(), flags = context->args[1];
	__u32 place = !!(flags & (READS | WRITES));
	int spins = (flags & (SPINS | MUTEX)) == SPINS;
	struct inode *inode;

	if (!wanted())
		return 0;
	if (spins)
		known = bpf_map_lookup_elem(&spinners, &place);
	else
		known = bpf_map_lookup_elem(&sleepers, &thread);
	if (known && known->lock == wait.lock) /* a mutex begins once to spin, and again to sleep */
		return 0;
	if (known && known->lock) /* an interrupt has cut in */
		lose();

	wait.since = bpf_ktime_get_ns();
	wait.site.flags = spins ? flags : flags & ~SPINS;
	wait.site.stack = note_stack(context);
	inode = flags == READS || flags == WRITES ? inode_of((void *)wait.lock) : NULL;
	if (inode) {
		wait.site.file.inode = BPF_CORE_READ(inode, i_ino);
		wait.site.file.device = BPF_CORE_READ(inode, i_sb, s_dev);
		wait.site.file.generation = BPF_CORE_READ(inode, i_generation);
		note_path(inode, &wait.site.file);
	}
	if (known)
		*known = wait;
	else if (bpf_map_update_elem(&sleepers, &thread, &wait, BPF_ANY))
		lose();
	return 0;
}

static __always_inline int end_spin(__u32 place, __u64 lock)
{
	struct wait *wait = bpf_map_lookup_elem(&spinners, &place);

	if (!wait || wait->lock != lock)
		return 0;
	count(&tallies, &wait->site, bpf_ktime_get_ns() - wait->since);
	wait->lock = 0;
	return 1;
}

SEC("raw_tp/contention_end")
int end_wait(struct bpf_raw_tracepoint_args *context)
{
	__u32 thread = bpf_get_current_pid_tgid();
	__u64 lock = context->args[0];
	struct wait *wait;

	if (end_spin(0, lock) || end_spin(1, lock))
		return 0;
	wait = bpf_map_lookup_elem(&sleepers, &thread);
	if (wait && wait->lock == lock) {
		count(&tallies, &wait->site, bpf_ktime_get_ns() - wait->since);
		bpf_map_delete_elem(&sleepers, &thread);
	}
	return 0;
}
