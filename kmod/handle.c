// SPDX-License-Identifier: GPL-2.0
/* Open files: the layout that the daemon handed over, and the choice of strands. */

#include <linux/log2.h>
#include <linux/slab.h>

#include "io.h"

static bool layout_valid(const struct plait_leased *leased, size_t size)
{
	return leased->width && leased->width <= PLAIT_MAX_WIDTH &&
	       size == sizeof(*leased) + leased->width * sizeof(u32) &&
	       is_power_of_2(leased->stripe_size) && leased->stripe_size >= PLAIT_BLOCK_SIZE &&
	       leased->stripe_size <= PLAIT_SEGMENT_SIZE;
}

/* A file's layout does not change while it is open. */
static int lay_out(struct plait_handle *handle, struct inode *inode, const struct plait_call *call)
{
	unsigned int index = task_pid_vnr(current) % handle->mount->strands;
	const struct plait_leased *leased = call->body;
	const u32 *ids = (const u32 *)(leased + 1);
	unsigned int i;

	if (!layout_valid(leased, call->body_size))
		return -EIO;
	handle->stripe_shift = ilog2(leased->stripe_size);
	handle->width = leased->width;
	handle->routes = kcalloc(handle->width, sizeof(*handle->routes), GFP_KERNEL_ACCOUNT);
	if (!handle->routes)
		return -ENOMEM;
	for (i = 0; i < handle->width; i++) {
		struct plait_server *server = plait_server_get(handle->mount, ids[i]);

		if (IS_ERR(server))
			return PTR_ERR(server);
		handle->routes[i].own = &server->strands[index];
	}
	return handle->writable ? plait_witnesses_reserve(inode, handle->width) : 0;
}

struct plait_handle *plait_handle_open(struct inode *inode, bool writable)
{
	struct plait_handle *handle = kzalloc(sizeof(*handle), GFP_KERNEL_ACCOUNT);
	struct plait_mount *mount = plait_mount(inode);
	struct plait_call call = {
		.up = { .op = PLAIT_OP_OPEN, .flags = writable ? PLAIT_OPEN_WRITE : 0 },
	};
	int err;

	if (!handle)
		return ERR_PTR(-ENOMEM);
	kref_init(&handle->ref);
	handle->mount = mount;
	handle->inode = plait_inode(inode)->number;
	handle->writable = writable;
	/* Before the upcall, so that a new daemon finds every handle that the last one knew. */
	spin_lock(&mount->lock);
	handle->id = ++mount->last_handle;
	list_add(&handle->link, &mount->handles);
	spin_unlock(&mount->lock);

	call.up.handle = handle->id;
	do {
		err = plait_await_recall(inode) ?: plait_win(inode, &call);
	} while (err == -EAGAIN);
	if (!err) {
		handle->evictions = READ_ONCE(plait_inode(inode)->evictions);
		plait_use_end(inode);
		err = lay_out(handle, inode, &call);
		kvfree(call.body);
	}
	if (err) {
		plait_handle_put(handle);
		return ERR_PTR(err);
	}
	spin_lock(&mount->lock);
	handle->ready = true;
	spin_unlock(&mount->lock);
	return handle;
}

/* Returns a reference to any handle that may write the inode, or NULL. */
struct plait_handle *plait_handle_find_writer(struct inode *inode)
{
	struct plait_mount *mount = plait_mount(inode);
	struct plait_handle *handle, *found = NULL;

	spin_lock(&mount->lock);
	list_for_each_entry(handle, &mount->handles, link) {
		if (handle->inode == plait_inode(inode)->number && handle->writable &&
		    handle->ready && kref_get_unless_zero(&handle->ref)) {
			found = handle;
			break;
		}
	}
	spin_unlock(&mount->lock);
	return found;
}

struct plait_handle *plait_handle_get(struct plait_handle *handle)
{
	kref_get(&handle->ref);
	return handle;
}

static void free_handle(struct kref *ref)
{
	struct plait_handle *handle = container_of(ref, struct plait_handle, ref);
	struct plait_call call = { .up = { .op = PLAIT_OP_RELEASE, .handle = handle->id } };

	spin_lock(&handle->mount->lock);
	list_del(&handle->link);
	spin_unlock(&handle->mount->lock);
	plait_notify(handle->mount, &call);
	kfree(handle->routes);
	kfree(handle);
}

void plait_handle_put(struct plait_handle *handle)
{
	if (handle)
		kref_put(&handle->ref, free_handle);
}

static bool takes_turns(enum plait_policy policy, enum plait_wire_op op)
{
	if (op == PLAIT_WIRE_SYNC)
		return false;
	return policy == PLAIT_TTOM || (policy == PLAIT_AUTO && op == PLAIT_WIRE_READ);
}

/* Gives a request its strand and its access. */
void plait_handle_route(struct plait_handle *handle, struct plait_request *request)
{
	struct plait_route *route = &handle->routes[request->datafile];
	struct plait_inode *pi = plait_inode(request->io->inode);
	struct plait_mount *mount = handle->mount;
	unsigned int index = route->own->index;

	spin_lock(&pi->lock);
	if (takes_turns(mount->policy, request->io->op))
		index = (index + route->turn++) % mount->strands;
	request->strand = &route->own->server->strands[index];
	request->access = pi->access;
	request->accesses = pi->accesses;
	spin_unlock(&pi->lock);
}
