// SPDX-License-Identifier: GPL-2.0
/*
 * A local file system's write path, split into taking the inode's locks, writing, and the rest.
 * No program looks at its arguments, so the loader puts each on several functions.
 */

#include "common.h"

enum part { WHOLE, LOCKING, WRITING, PARTS };
enum file_system { EXT4, XFS };

struct writer {
	__u8 process[16];
	__u32 file_system;
	__u32 part;
};

struct call {
	__u64 since[PARTS];		/* 0 outside that part */
	__u64 spent[PARTS];
	__u64 file_system;
};

MAP(calls, HASH, __u32, struct call, 16384);
MAP(tallies, HASH, struct writer, struct tally, 1024);

static __always_inline struct call *this_call(void)
{
	__u32 thread = bpf_get_current_pid_tgid();

	return bpf_map_lookup_elem(&calls, &thread);
}

static __always_inline int begin_call(enum file_system file_system)
{
	struct call call = { .file_system = file_system };
	__u32 thread = bpf_get_current_pid_tgid();

	if (!wanted())
		return 0;
	if (this_call()) /* the end of the last one was missed */
		lose();
	call.since[WHOLE] = bpf_ktime_get_ns();
	if (bpf_map_update_elem(&calls, &thread, &call, BPF_ANY))
		lose();
	return 0;
}

/* Locks that are taken while writing are not the inode's, and count as writing. */
static __always_inline int begin_part(enum part part)
{
	struct call *call = this_call();

	if (call && !call->since[WRITING])
		call->since[part] = bpf_ktime_get_ns();
	return 0;
}

static __always_inline int end_part(enum part part)
{
	struct call *call = this_call();

	if (call && call->since[part]) {
		call->spent[part] += bpf_ktime_get_ns() - call->since[part];
		call->since[part] = 0;
	}
	return 0;
}

SEC("fentry")
int begin_ext4(void *context)
{
	return begin_call(EXT4);
}

SEC("fentry")
int begin_xfs(void *context)
{
	return begin_call(XFS);
}

SEC("fexit")
int end_call(void *context)
{
	struct task_struct *task = (void *)bpf_get_current_task();
	__u32 part, thread = bpf_get_current_pid_tgid();
	struct call *call = this_call();
	struct writer writer = {};

	if (!call)
		return 0;
	if (call->since[LOCKING] || call->since[WRITING]) /* a return was missed */
		lose();
	call->spent[WHOLE] = bpf_ktime_get_ns() - call->since[WHOLE];
	writer.file_system = call->file_system;
	BPF_CORE_READ_STR_INTO(&writer.process, task, group_leader, comm);
#pragma unroll
	for (part = WHOLE; part < PARTS; part++) {
		writer.part = part;
		count(&tallies, &writer, call->spent[part]);
	}
	bpf_map_delete_elem(&calls, &thread);
	return 0;
}

SEC("fentry")
int begin_locking(void *context)
{
	return begin_part(LOCKING);
}

SEC("fexit")
int end_locking(void *context)
{
	return end_part(LOCKING);
}

SEC("fentry")
int begin_writing(void *context)
{
	return begin_part(WRITING);
}

SEC("fexit")
int end_writing(void *context)
{
	return end_part(WRITING);
}
