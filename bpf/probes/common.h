/* SPDX-License-Identifier: GPL-2.0 */
/* What all probes share: the filter by process, tallies, and the count of what was lost. */
#ifndef PLAIT_BPF_COMMON_H
#define PLAIT_BPF_COMMON_H

#include "kernel.h"

#include <bpf/bpf_core_read.h>
#include <bpf/bpf_helpers.h>

#define MAX_PIDS	64
#define MAX_ANCESTORS	24
#define MAX_PID_LEVELS	8
#define BUCKETS		40

#define MAP(name, kind, key_type, value_type, entries)	\
	struct {					\
		__uint(type, BPF_MAP_TYPE_##kind);	\
		__type(key, key_type);			\
		__type(value, value_type);		\
		__uint(max_entries, entries);		\
	} name SEC(".maps")

/* Bucket i counts times from 2^i ns up to twice that. The last takes all beyond. */
struct tally {
	__u64 count;
	__u64 nanos;
	__u64 buckets[BUCKETS];
};

struct process {
	__u64 id;
	__u64 started;
};

char terms[] SEC("license") = "GPL";

/* The loader sets these before it attaches anything. Ids are those of its own namespace. */
__u32 filtering;
__u32 pid_namespace;
__u32 tracer;

__u64 lost;
static const struct tally no_tally;

MAP(pids, HASH, __u32, __u8, MAX_PIDS);
/* No LRU map: its lock can deadlock a probe that runs inside the kernel's own locking. */
MAP(verdicts, HASH, struct process, __u8, 65536);

static __always_inline void lose(void)
{
	__sync_fetch_and_add(&lost, 1);
}

static __noinline __u32 visible_id(struct task_struct *task)
{
	struct pid *pid = BPF_CORE_READ(task, group_leader, thread_pid);
	unsigned int i, level = BPF_CORE_READ(pid, level);

	for (i = 0; i < MAX_PID_LEVELS && i <= level; i++) {
		struct upid *number = (void *)pid + bpf_core_field_offset(pid->numbers) +
				      i * bpf_core_type_size(struct upid);

		if (BPF_CORE_READ(number, ns, ns.inum) == pid_namespace)
			return BPF_CORE_READ(number, nr);
	}
	return 0;
}

static __always_inline __u8 descends_from_listed(struct task_struct *task)
{
	int i;

	for (i = 0; i < MAX_ANCESTORS; i++) {
		__u32 id = visible_id(task);

		if (!id || (id == tracer && !i))
			return 0;
		if (bpf_map_lookup_elem(&pids, &id))
			return 1;
		task = BPF_CORE_READ(task, real_parent);
	}
	return 0;
}

static __always_inline __u8 wanted(void)
{
	struct task_struct *task = (void *)bpf_get_current_task();
	struct process process;
	__u8 verdict, *known;

	if (!filtering)
		return 1;
	process.id = bpf_get_current_pid_tgid() >> 32;
	process.started = BPF_CORE_READ(task, group_leader, start_time);
	known = bpf_map_lookup_elem(&verdicts, &process);
	if (known)
		return *known;
	verdict = descends_from_listed(task);
	bpf_map_update_elem(&verdicts, &process, &verdict, BPF_ANY);
	return verdict;
}

static __always_inline __u32 bucket_of(__u64 nanos)
{
	__u32 shift, power = 0;

	for (shift = 32; shift; shift /= 2) {
		/* Without a branch, or the verifier would follow each of 64 paths. */
		__u64 step = ((0 - (nanos >> shift)) >> 63) * shift;

		nanos >>= step;
		power += step;
	}
	return power;
}

static __always_inline void count(void *tallies, const void *key, __u64 nanos)
{
	struct tally *tally = bpf_map_lookup_elem(tallies, key);
	__u64 bucket = bucket_of(nanos);

	if (!tally) {
		bpf_map_update_elem(tallies, key, &no_tally, BPF_NOEXIST);
		tally = bpf_map_lookup_elem(tallies, key);
	}
	if (!tally) {
		lose();
		return;
	}
	__sync_fetch_and_add(&tally->count, 1);
	__sync_fetch_and_add(&tally->nanos, nanos);
	barrier_var(bucket);
	if (bucket >= BUCKETS)
		bucket = BUCKETS - 1;
	__sync_fetch_and_add(&tally->buckets[bucket], 1);
}

#endif
