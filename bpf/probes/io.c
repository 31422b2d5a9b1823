// SPDX-License-Identifier: GPL-2.0
/* Latency by layer, from the tracepoints of kmod/trace.h. */

#include "common.h"

enum layer { VFS, UPCALL, STRAND, SERVER, LOWER };

struct step {
	__u32 layer;
	__u32 op;
};

/* The requests of wanted processes, since a worker takes their replies. */
MAP(requests, HASH, __u64, __u8, 65536);
MAP(tallies, HASH, struct step, struct tally, 256);

static __always_inline void count_step(enum layer layer, __u32 op, __u64 nanos)
{
	struct step step = { layer, op };

	count(&tallies, &step, nanos);
}

static __always_inline int timed(enum layer layer, struct bpf_raw_tracepoint_args *context)
{
	if (wanted())
		count_step(layer, context->args[0], context->args[1]);
	return 0;
}

SEC("raw_tp/plait_vfs")
int on_vfs(struct bpf_raw_tracepoint_args *context)
{
	return timed(VFS, context);
}

SEC("raw_tp/plait_upcall")
int on_upcall(struct bpf_raw_tracepoint_args *context)
{
	return timed(UPCALL, context);
}

SEC("raw_tp/plait_lower")
int on_lower(struct bpf_raw_tracepoint_args *context)
{
	return timed(LOWER, context);
}

SEC("raw_tp/plait_request")
int on_request(struct bpf_raw_tracepoint_args *context)
{
	__u64 id = context->args[0];
	__u8 present = 1;

	if (!filtering)
		return 0;
	if (!wanted()) /* the last one with this id may have had no reply */
		bpf_map_delete_elem(&requests, &id);
	else if (bpf_map_update_elem(&requests, &id, &present, BPF_ANY))
		lose();
	return 0;
}

SEC("raw_tp/plait_reply")
int on_reply(struct bpf_raw_tracepoint_args *context)
{
	__u64 id = context->args[0];

	if (filtering && bpf_map_delete_elem(&requests, &id))
		return 0;
	count_step(STRAND, context->args[1], context->args[2]);
	count_step(SERVER, context->args[1], context->args[3]);
	return 0;
}
