/* SPDX-License-Identifier: GPL-2.0 */
/* Tracepoints, one for each layer. Their arguments are numbers, so readers need no types. */
#undef TRACE_SYSTEM
#define TRACE_SYSTEM plait

#if !defined(PLAIT_TRACE_H) || defined(TRACE_HEADER_MULTI_READ)
#define PLAIT_TRACE_H

#include <linux/tracepoint.h>

/* An operation has ended in the task that began it. op is a plait_op. */
DECLARE_EVENT_CLASS(plait_timed,
		    TP_PROTO(u32 op, u64 nanos, long result),
		    TP_ARGS(op, nanos, result),
		    TP_STRUCT__entry(__field(u32, op) __field(u64, nanos) __field(long, result)),
		    TP_fast_assign(__entry->op = op;
				   __entry->nanos = nanos;
				   __entry->result = result;),
		    TP_printk("op=%u nanos=%llu result=%ld",
			      __entry->op, __entry->nanos, __entry->result));

DEFINE_EVENT(plait_timed, plait_vfs,
	     TP_PROTO(u32 op, u64 nanos, long result), TP_ARGS(op, nanos, result));
DEFINE_EVENT(plait_timed, plait_upcall,
	     TP_PROTO(u32 op, u64 nanos, long result), TP_ARGS(op, nanos, result));
/* A horizontal mount's read or write on a lower mount. */
DEFINE_EVENT(plait_timed, plait_lower,
	     TP_PROTO(u32 op, u64 nanos, long result), TP_ARGS(op, nanos, result));

/* A request is made. Its id serves no other until it ends. */
TRACE_EVENT(plait_request,
	    TP_PROTO(const void *id, u32 op, u64 bytes),
	    TP_ARGS(id, op, bytes),
	    TP_STRUCT__entry(__field(const void *, id) __field(u32, op) __field(u64, bytes)),
	    TP_fast_assign(__entry->id = id;
			   __entry->op = op;
			   __entry->bytes = bytes;),
	    TP_printk("id=%p op=%u bytes=%llu", __entry->id, __entry->op, __entry->bytes));

/* It is answered, after waiting on its strand and then, from its first byte on, for its server. */
TRACE_EVENT(plait_reply,
	    TP_PROTO(const void *id, u32 op, u64 strand_nanos, u64 server_nanos, u32 server,
		     u32 strand),
	    TP_ARGS(id, op, strand_nanos, server_nanos, server, strand),
	    TP_STRUCT__entry(__field(const void *, id) __field(u32, op) __field(u64, strand_nanos)
			     __field(u64, server_nanos) __field(u32, server) __field(u32, strand)),
	    TP_fast_assign(__entry->id = id;
			   __entry->op = op;
			   __entry->strand_nanos = strand_nanos;
			   __entry->server_nanos = server_nanos;
			   __entry->server = server;
			   __entry->strand = strand;),
	    TP_printk("id=%p op=%u strand_nanos=%llu server_nanos=%llu server=%u strand=%u",
		      __entry->id, __entry->op, __entry->strand_nanos, __entry->server_nanos,
		      __entry->server, __entry->strand));

#endif

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH .
#define TRACE_INCLUDE_FILE trace
#include <trace/define_trace.h>
