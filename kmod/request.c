// SPDX-License-Identifier: GPL-2.0
/* What becomes of a request, by the status of its reply. */

#include <linux/sched/mm.h>
#include <linux/slab.h>
#include <linux/uio.h>

#include "io.h"
#include "trace.h"

#define MAX_WRITE_GARBLES	3
#define MAX_PAUSE_MS		256

/* The part of its I/O's pages that a request moves. direction is READ to fill them. */
void plait_request_bytes(const struct plait_request *request, int direction, struct iov_iter *iter)
{
	const struct plait_io *io = request->io;

	iov_iter_bvec(iter, direction, io->pages, io->count, request->skip + request->length);
	iov_iter_advance(iter, request->skip);
}

void plait_request_end(struct plait_request *request, int error)
{
	struct plait_io *io = request->io;

	kvfree(request->bounce);
	kfree(request);
	plait_io_put(io, error);
}

/* Whether the mount's time limit has run out. A write is never given up: only its caller leaves. */
bool plait_request_overdue(const struct plait_request *request)
{
	const struct plait_io *io = request->io;
	unsigned long timeout = io->handle->mount->timeout;

	return timeout && io->op != PLAIT_WIRE_WRITE && time_after_eq(jiffies, io->begun + timeout);
}

/* The first retry goes at once, and later ones after a pause that doubles. */
static void retry_later(struct plait_request *request)
{
	unsigned int pause = (1U << min_t(unsigned int, request->retries, ilog2(MAX_PAUSE_MS))) - 1;

	request->retries++;
	queue_delayed_work(request->io->handle->mount->queues[PLAIT_RETRIES], &request->retry,
			   msecs_to_jiffies(pause));
}

/* Sends a request, unless it is known that a truncation has outdated its access. */
static void dispatch(struct plait_request *request)
{
	struct plait_io *io = request->io;
	u32 known = READ_ONCE(plait_inode(io->inode)->truncate_generation);
	int err = plait_route(request);

	if (err == -EAGAIN) {
		request->status = 0;
		retry_later(request);
	} else if (err || (io->op == PLAIT_WIRE_WRITE && request->access.session != io->session)) {
		plait_request_end(request, -EIO);
	} else if (request->access.truncate_generation < known) {
		request->status = PLAIT_OUTDATED;
		retry_later(request);
	} else {
		plait_strand_queue(request);
	}
}

/* A program may be changing the pages of a direct I/O, so checksums are now taken of a copy. */
static int bounce(struct plait_request *request)
{
	struct iov_iter iter;

	if (!request->bounce)
		request->bounce = kvmalloc(request->length, GFP_KERNEL);
	if (!request->bounce)
		return -ENOMEM;
	if (request->io->op != PLAIT_WIRE_WRITE)
		return 0;
	plait_request_bytes(request, WRITE, &iter);
	return copy_from_iter_full(request->bounce, request->length, &iter) ? 0 : -EIO;
}

static void retry(struct work_struct *work)
{
	struct plait_request *request = container_of(work, struct plait_request, retry.work);
	unsigned int flags = memalloc_noio_save();
	struct plait_io *io = request->io;
	int err;

	if (request->status == PLAIT_GARBLED)
		err = bounce(request);
	else
		err = plait_refresh(io->inode, request->accesses, request->status);

	if (err == -ETIMEDOUT && io->op == PLAIT_WIRE_WRITE)
		retry_later(request);
	else if (err)
		plait_request_end(request, err);
	else
		dispatch(request);
	memalloc_noio_restore(flags);
}

void plait_request_start(struct plait_io *io, unsigned int datafile, u64 offset, size_t skip,
			 size_t length)
{
	struct plait_request *request = kzalloc(sizeof(*request), GFP_NOFS | __GFP_NOFAIL);

	request->io = io;
	request->datafile = datafile;
	request->offset = offset;
	request->skip = skip;
	request->length = length;
	if (io->op == PLAIT_WIRE_WRITE)
		request->sequence = atomic64_inc_return(&io->handle->mount->last_sequence);
	INIT_DELAYED_WORK(&request->retry, retry);
	atomic_inc(&io->pending);
	trace_plait_request(request, plait_request_op(request), length);
	dispatch(request);
}

/* A read gets one more try, with the stable flag. */
static unsigned int garbles_allowed(enum plait_wire_op op)
{
	return op == PLAIT_WIRE_WRITE ? MAX_WRITE_GARBLES : 1;
}

void plait_request_answered(struct plait_request *request)
{
	switch (request->status) {
	case 0:
		if (request->io->op == PLAIT_WIRE_WRITE)
			plait_confirm(request->io,
				      request->io->pos + request->skip + request->length,
				      request->access.generation,
				      request->access.truncate_generation);
		plait_request_end(request, 0);
		break;
	case PLAIT_GARBLED:
		if (request->garbles++ < garbles_allowed(request->io->op))
			retry_later(request);
		else
			plait_request_end(request, -EIO);
		break;
	case PLAIT_EXPIRED:
		if (request->io->op == PLAIT_WIRE_WRITE) {
			plait_request_end(request, -EIO);
			break;
		}
		request->status = PLAIT_OUTDATED; /* a reader goes on in the next session */
		fallthrough;
	case PLAIT_OUTDATED:
	case PLAIT_AGAIN:
		if (plait_request_overdue(request))
			plait_request_end(request, -ETIMEDOUT);
		else
			retry_later(request);
		break;
	case EACCES:
	case EINVAL:
	case ENOSPC:
	case EDQUOT:
	case ESTALE:
		plait_request_end(request, -(int)request->status);
		break;
	default:
		plait_request_end(request, -EIO);
	}
}

/* The next layout or plan may do without that server. */
void plait_request_unreachable(struct plait_request *request)
{
	request->status = PLAIT_OUTDATED;
	plait_request_answered(request);
}
