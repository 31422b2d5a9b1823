/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The data path. An I/O is a run of a file's bytes and the pages that hold them. It is cut at
 * stripes into requests, and its handle's policy puts each request on a strand.
 */
#ifndef PLAIT_IO_H
#define PLAIT_IO_H

#include <linux/bvec.h>
#include <linux/uio.h>

#include "inode.h"
#include "pin.h"
#include "wire.h"

/* No I/O crosses a multiple of this, so that a stream gives every strand its turn. */
#define PLAIT_IO_SIZE	SZ_256K
#define PLAIT_IO_PAGES	(PLAIT_IO_SIZE / PAGE_SIZE)
#define PLAIT_IO_BLOCKS	(PLAIT_IO_SIZE / PLAIT_BLOCK_SIZE)

/*
 * A strand is a slot at a server, and outlives its sockets. Its sender alone dials and drops
 * them, and stops the receiver first, so both use the socket without the lock. Neither runs while
 * the strand is idle.
 */
struct plait_strand {
	struct plait_server *server;
	unsigned int index;

	struct work_struct sender;
	u64 last_tag;
	__le32 sums_out[PLAIT_IO_BLOCKS];

	struct work_struct receiver;
	__le32 sums_in[PLAIT_IO_BLOCKS];

	struct mutex lock;		/* guards all below */
	struct socket *socket;
	bool broken;			/* the socket is shut down, and waits to be dropped */
	unsigned int offences;		/* sockets in a row that ended in a malformed reply */
	struct list_head queued;
	struct list_head sent;		/* in the order of sending */
	u64 sockets;
	u64 requests;
	u64 bytes_read;
	u64 bytes_written;
};

struct plait_server {
	struct plait_mount *mount;
	u32 id;
	atomic_t turn;			/* for TtoM */

	spinlock_t lock;		/* guards the measure of its speed */
	unsigned int reads;
	u64 reading_nanos;
	u64 counted_at;

	struct plait_strand strands[];
};

/* An inode's routes, which are replaced with its access. */
struct plait_routes {
	unsigned long planned_at;	/* in jiffies */
	struct plait_route of[];	/* by datafile; the mount has all their servers */
};

/* An open file. Its descriptor, the folios that it dirtied and its I/Os hold references. */
struct plait_handle {
	struct kref ref;
	struct plait_mount *mount;
	struct list_head link;		/* under the mount's lock */
	u64 id;
	u64 inode;
	bool writable;
	bool closed;			/* one of its descriptors was */
	u64 failures;			/* of its inode, that it has heard of */
	bool lost;			/* an fsync has said that writes were */
	unsigned int evictions;		/* its inode's count when it was opened */
	bool ready;			/* its open has succeeded; under the mount's lock */
	int read_error;			/* why a fill failed; the page cache says only EIO */
	loff_t run_start;		/* sequential writes not yet sent; under i_rwsem */
	loff_t run_end;
	loff_t read_at;			/* the last read; these three are only hints, and race */
	loff_t stride;
	unsigned int strides;		/* reads in a row at that distance */
	unsigned int own;		/* the index of its strands under TtoS */
	bool queued;			/* it writes in its job's turn */
	u64 turn_ends;			/* on the clock of ktime_get_ns() */
};

struct plait_io {
	struct inode *inode;		/* no reference: eviction waits for its I/Os */
	struct plait_handle *handle;
	enum plait_wire_op op;
	loff_t pos;
	size_t length;
	void (*done)(struct plait_io *io);	/* runs in a worker, and must not wait for I/O */
	struct plait_batch *batch;	/* if set, it frees the I/O */
	struct list_head batch_link;
	struct work_struct small;

	struct list_head link;		/* in the inode's reads or writes */
	u64 ticket;
	u64 session;			/* a write goes out under no other */
	unsigned long begun;		/* in jiffies */
	atomic_t pending;
	int error;

	unsigned int count;
	unsigned int capacity;
	struct bio_vec pages[];
};

struct plait_request {
	struct plait_io *io;
	size_t skip;			/* bytes of the I/O that come before */
	size_t length;
	unsigned int datafile;
	u64 offset;			/* in the datafile */

	struct plait_strand *strand;
	bool shared;			/* other clients may be writing */
	struct plait_access access;
	u64 accesses;			/* the inode's count when access was copied */
	struct list_head link;
	u64 tag;
	u64 queued_at;			/* by ktime_get_ns() */
	u64 sent_at;
	u64 sequence;
	atomic_t users;			/* the reply can come before the sender is done */

	u32 status;
	size_t moved;
	unsigned int retries;
	unsigned int garbles;
	void *bounce;			/* after a mismatch: a copy that no program can change */
	struct delayed_work retry;
};

/* I/Os that one call waits for. It outlives a caller that is killed. */
struct plait_batch {
	struct kref ref;
	struct inode *inode;		/* with a reference */
	struct list_head ios;
	atomic_t pending;
	struct work_struct work;
	loff_t pos;
	size_t length;
	bool wrote;			/* to the file */
	bool filled_user_pages;
	struct kiocb *iocb;		/* set if nobody waits */
	int error;
	struct completion ended;
};

/* The kernel's own buffers have no pages to hold on to, and go through the cache. */
static inline bool plait_is_direct(const struct kiocb *iocb, const struct iov_iter *iter)
{
	return iocb->ki_flags & IOCB_DIRECT && !iov_iter_is_kvec(iter);
}

static inline enum plait_op plait_request_op(const struct plait_request *request)
{
	return request->io->op == PLAIT_WIRE_READ ? PLAIT_OP_READ : PLAIT_OP_WRITE;
}

/* Fails once an eviction has cost a descriptor its locks or writes. */
static inline int plait_evicted(const struct file *file)
{
	const struct plait_handle *handle = file->private_data;

	return handle->evictions == READ_ONCE(plait_inode(file_inode(file))->evictions) ? 0 : -EIO;
}

/* lease.c */
int plait_use_file(struct file *file, enum plait_need need);

/* handle.c */
struct plait_handle *plait_handle_open(struct inode *inode, bool writable);
struct plait_handle *plait_handle_find_writer(struct inode *inode);
struct plait_handle *plait_handle_get(struct plait_handle *handle);
int plait_hear_failure(struct file *file);
void plait_handle_put(struct plait_handle *handle);

/* route.c */
struct plait_routes *plait_routes_new(struct plait_mount *mount, const struct plait_access *access,
				      size_t size);
bool plait_set_access(struct plait_inode *pi, const struct plait_access *access,
		      struct plait_routes **routes);
size_t plait_run_length(struct inode *inode, unsigned int datafile, u64 offset);
int plait_route(struct plait_request *request);
int plait_refresh(struct inode *inode, u64 accesses, bool outdated);

/* io.c */
struct plait_io *plait_io_new(struct inode *inode, struct plait_handle *handle,
			      enum plait_wire_op op, loff_t pos, unsigned int capacity);
struct plait_io *plait_io_draft(struct inode *inode, struct plait_handle *handle,
				enum plait_wire_op op, loff_t pos, unsigned int capacity);
bool plait_io_begin(struct plait_io *io, bool fills_cache);
void plait_io_add(struct plait_io *io, struct page *page, size_t offset, size_t length);
size_t plait_io_room(const struct plait_io *io);
void plait_io_submit(struct plait_io *io);
void plait_io_put(struct plait_io *io, int error);
int plait_wait_reads(struct inode *inode);
int plait_wait_writes(struct inode *inode, unsigned int newest_spared);
void plait_abandon_writes(struct inode *inode);
int plait_wait_abandoned(struct inode *inode);
void plait_wait_idle(struct inode *inode);

/* request.c */
void plait_request_start(struct plait_io *io, unsigned int datafile, u64 offset, size_t skip,
			 size_t length);
void plait_request_bytes(const struct plait_request *request, int direction, struct iov_iter *iter);
void plait_request_unreachable(struct plait_request *request);
bool plait_request_overdue(const struct plait_request *request);
void plait_request_answered(struct plait_request *request);
void plait_request_end(struct plait_request *request, int error);

/* small.c */
void plait_small_submit(struct plait_io *io);

/* strand.c */
struct plait_server *plait_server_get(struct plait_mount *mount, u32 id);
void plait_server_sever(struct plait_mount *mount, u32 id);
void plait_servers_abort(struct plait_mount *mount);
void plait_strand_queue(struct plait_request *request);
int plait_strand_attach(struct plait_mount *mount, const struct plait_socket *given);
int plait_strand_stats(struct plait_mount *mount, struct plait_strand_stats *stats);

/* frame.c */
int plait_send_request(struct plait_strand *strand, struct plait_request *request);
int plait_receive_head(struct plait_strand *strand, struct plait_wire_reply *reply);
int plait_receive_rest(struct plait_strand *strand, const struct plait_wire_reply *reply,
		       struct plait_request *request);

/* batch.c */
struct plait_batch *plait_batch_new(struct inode *inode);
void plait_batch_submit(struct plait_batch *batch, struct plait_io *io);
void plait_batch_put_io(struct plait_batch *batch);
void plait_batch_detach(struct plait_batch *batch, struct kiocb *iocb);
int plait_batch_wait(struct plait_batch *batch);

/* direct.c */
struct plait_batch *plait_direct_start(struct kiocb *iocb, struct plait_pinned *pinned);
ssize_t plait_direct_finish(struct plait_batch *batch, struct kiocb *iocb,
			    struct plait_pinned *pinned);

/* commit.c */
void plait_confirm(const struct plait_io *io, loff_t end, u32 generation, u32 truncate_generation);

#endif
