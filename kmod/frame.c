// SPDX-License-Identifier: GPL-2.0
/*
 * Requests and replies on a strand's socket. Any error from here ends the socket, and -EPROTO says
 * that the server broke the format.
 */

#include <linux/crc32c.h>
#include <linux/highmem.h>
#include <linux/uio.h>

#include "io.h"

static int transmit(struct plait_strand *strand, struct msghdr *message)
{
	bool sending = iov_iter_rw(&message->msg_iter) == WRITE;

	while (msg_data_left(message)) {
		int moved = sending ? sock_sendmsg(strand->socket, message) :
				      sock_recvmsg(strand->socket, message, MSG_WAITALL);

		if (moved <= 0)
			return -ECONNRESET;
	}
	return 0;
}

static int move_buffer(struct plait_strand *strand, int direction, void *buffer, size_t size,
		       unsigned int flags)
{
	struct kvec vector = { .iov_base = buffer, .iov_len = size };
	struct msghdr message = { .msg_flags = MSG_NOSIGNAL | flags };

	iov_iter_kvec(&message.msg_iter, direction, &vector, 1, size);
	return transmit(strand, &message);
}

/* Moves the first size bytes of a request. */
static int move_bytes(struct plait_strand *strand, int direction, struct plait_request *request,
		      size_t size)
{
	struct msghdr message = { .msg_flags = MSG_NOSIGNAL };

	if (request->bounce)
		return move_buffer(strand, direction, request->bounce, size, 0);
	plait_request_bytes(request, direction, &message.msg_iter);
	iov_iter_truncate(&message.msg_iter, size);
	return transmit(strand, &message);
}

static size_t sums_size(const struct plait_request *request, size_t size)
{
	size_t lead = request->offset % PLAIT_BLOCK_SIZE;

	return size ? DIV_ROUND_UP(lead + size, PLAIT_BLOCK_SIZE) * sizeof(__le32) : 0;
}

static u32 sum_pages(const struct bio_vec *pages, struct bvec_iter *at, size_t size)
{
	u32 sum = ~0U;

	while (size) {
		struct bio_vec part = bvec_iter_bvec(pages, *at);
		size_t length = min_t(size_t, size, part.bv_len);
		void *bytes = bvec_kmap_local(&part);

		sum = crc32c(sum, bytes, length);
		kunmap_local(bytes);
		bvec_iter_advance_single(pages, at, length);
		size -= length;
	}
	return ~sum;
}

/* Takes the checksum of each piece of the first size bytes of a request. */
static void sum_pieces(const struct plait_request *request, size_t size, __le32 *sums)
{
	struct bvec_iter at = { .bi_size = request->io->length };
	size_t done, length;

	bvec_iter_advance(request->io->pages, &at, request->skip);
	for (done = 0; done < size; done += length) {
		length = PLAIT_BLOCK_SIZE - (request->offset + done) % PLAIT_BLOCK_SIZE;
		length = min(length, size - done);
		if (request->bounce)
			*sums++ = cpu_to_le32(~crc32c(~0U, request->bounce + done, length));
		else
			*sums++ = cpu_to_le32(sum_pages(request->io->pages, &at, length));
	}
}

/* The check of a frame whose header, head and table take size bytes. */
static __le32 check_of(const void *frame, size_t size)
{
	u32 sum = crc32c(~0U, frame, offsetof(struct plait_frame, check));

	size -= sizeof(struct plait_frame);
	return cpu_to_le32(~crc32c(sum, frame + sizeof(struct plait_frame), size));
}

int plait_send_request(struct plait_strand *strand, struct plait_request *request)
{
	enum plait_wire_op op = request->io->op;
	bool stable = op == PLAIT_WIRE_READ && request->garbles;
	struct plait_wire_request head = {
		.frame.op = cpu_to_le16(op),
		.frame.tag = cpu_to_le64(request->tag),
		.session = cpu_to_le64(request->access.session),
		.sequence = cpu_to_le64(request->sequence),
		.inode = cpu_to_le64(request->io->handle->inode),
		.epoch = cpu_to_le64(request->access.epoch),
		.generation = cpu_to_le32(request->access.generation),
		.truncate_generation = cpu_to_le32(request->access.truncate_generation),
		.datafile = cpu_to_le32(request->datafile),
		.flags = cpu_to_le16((stable ? PLAIT_HEAD_STABLE : 0) |
				     (request->shared ? PLAIT_HEAD_SHARED : 0)),
		.extents = cpu_to_le16(1),
		.offset = cpu_to_le64(request->offset),
		.length = cpu_to_le64(request->length),
	};
	size_t size = sizeof(head);
	size_t bytes = op == PLAIT_WIRE_WRITE ? request->length : 0;
	size_t sums = sums_size(request, bytes);

	memcpy(head.grant, request->access.grant, sizeof(head.grant));
	head.frame.length = cpu_to_le32(size - sizeof(head.frame) + sums + bytes);
	head.frame.check = check_of(&head, size);
	if (!bytes)
		return move_buffer(strand, WRITE, &head, size, 0);
	sum_pieces(request, bytes, strand->sums_out);
	return move_buffer(strand, WRITE, &head, size, MSG_MORE) ?:
	       move_buffer(strand, WRITE, strand->sums_out, sums, MSG_MORE) ?:
	       move_bytes(strand, WRITE, request, bytes);
}

static size_t head_size(const struct plait_wire_reply *reply)
{
	return reply->extents ? sizeof(*reply) : offsetof(struct plait_wire_reply, count);
}

/* Receives a reply up to its checksums, and checks what can be without its request. */
int plait_receive_head(struct plait_strand *strand, struct plait_wire_reply *reply)
{
	int err = move_buffer(strand, READ, reply, offsetof(struct plait_wire_reply, count), 0);

	if (err)
		return err;
	if (le16_to_cpu(reply->frame.flags) != PLAIT_FRAME_REPLY ||
	    le16_to_cpu(reply->extents) > 1)
		return -EPROTO;
	reply->count = 0;
	if (reply->extents)
		err = move_buffer(strand, READ, &reply->count, sizeof(reply->count), 0);
	if (!err && reply->frame.check != check_of(reply, head_size(reply)))
		err = -EPROTO;
	return err;
}

static int receive_bytes(struct plait_strand *strand, struct plait_request *request, size_t count)
{
	size_t sums = sums_size(request, count);
	__le32 found[PLAIT_IO_BLOCKS];
	struct iov_iter iter;
	int err;

	err = move_buffer(strand, READ, strand->sums_in, sums, 0) ?:
	      move_bytes(strand, READ, request, count);
	if (err)
		return err;
	sum_pieces(request, count, found);
	if (memcmp(found, strand->sums_in, sums)) {
		request->status = PLAIT_GARBLED;
		return 0;
	}
	plait_request_bytes(request, READ, &iter);
	if (!request->bounce)
		iov_iter_advance(&iter, count);
	else if (copy_to_iter(request->bounce, count, &iter) != count)
		request->status = EIO;
	iov_iter_zero(iov_iter_count(&iter), &iter);
	return 0;
}

/* Receives the rest of a reply into its request, and sets the request's status. */
int plait_receive_rest(struct plait_strand *strand, const struct plait_wire_reply *reply,
		       struct plait_request *request)
{
	enum plait_wire_op op = request->io->op;
	bool has_bytes = op == PLAIT_WIRE_READ && !reply->frame.status;
	size_t count = le32_to_cpu(reply->count);

	if (le16_to_cpu(reply->frame.op) != op || has_bytes != !!reply->extents ||
	    count > request->length)
		return -EPROTO;
	if (le32_to_cpu(reply->frame.length) !=
	    head_size(reply) - sizeof(reply->frame) + sums_size(request, count) + count)
		return -EPROTO;
	request->status = le32_to_cpu(reply->frame.status);
	request->moved = op == PLAIT_WIRE_WRITE ? request->length : count;
	return has_bytes ? receive_bytes(strand, request, count) : 0;
}
