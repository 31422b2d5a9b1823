// SPDX-License-Identifier: GPL-2.0
/* Open files: the layout that the daemon handed over, and the choice of strands. */

#include <linux/log2.h>
#include <linux/slab.h>

#include "io.h"

static const struct plait_opened *layout_in(const struct plait_call *call)
{
	const struct plait_opened *opened = call->body;

	if (call->body_size < sizeof(*opened) || !opened->width || opened->width > PLAIT_MAX_WIDTH)
		return NULL;
	if (call->body_size != sizeof(*opened) + opened->width * sizeof(u32))
		return NULL;
	if (!is_power_of_2(opened->stripe_size) || opened->stripe_size < PLAIT_BLOCK_SIZE ||
	    opened->stripe_size > PLAIT_SEGMENT_SIZE)
		return NULL;
	return opened;
}

/* A request that meets a new server with the old access is refused as outdated, and tries again. */
static int adopt(struct plait_handle *handle, struct inode *inode,
		 const struct plait_opened *opened)
{
	unsigned int index = handle->opener % handle->mount->strands;
	const u32 *ids = (const u32 *)(opened + 1);
	unsigned int i;
	int err;

	err = plait_apply(inode, &opened->attr, PLAIT_OBSERVED);
	if (err)
		return err;
	for (i = 0; i < handle->width; i++) {
		struct plait_server *server = plait_server_get(handle->mount, ids[i]);

		if (IS_ERR(server))
			return PTR_ERR(server);
		spin_lock(&handle->lock);
		handle->routes[i].own = &server->strands[index];
		spin_unlock(&handle->lock);
	}
	spin_lock(&handle->lock);
	handle->access = opened->access;
	handle->refreshes++;
	spin_unlock(&handle->lock);
	return 0;
}

static struct plait_handle *build(struct inode *inode, const struct plait_call *call)
{
	const struct plait_opened *opened = layout_in(call);
	struct plait_handle *handle;
	int err;

	if (!opened)
		return ERR_PTR(-EIO);
	handle = kzalloc(struct_size(handle, routes, opened->width), GFP_KERNEL_ACCOUNT);
	if (!handle)
		return ERR_PTR(-ENOMEM);
	kref_init(&handle->ref);
	mutex_init(&handle->refreshing);
	spin_lock_init(&handle->lock);
	handle->mount = plait_mount(inode);
	handle->id = call->up.handle;
	handle->inode = call->up.inode;
	handle->writable = call->up.flags & PLAIT_OPEN_WRITE;
	handle->opener = task_pid_vnr(current);
	handle->stripe_shift = ilog2(opened->stripe_size);
	handle->width = opened->width;

	err = adopt(handle, inode, opened);
	if (!err && handle->writable)
		err = plait_witnesses_reserve(inode, handle->width);
	if (err) {
		kfree(handle);
		return ERR_PTR(err);
	}
	return handle;
}

static void release(struct plait_mount *mount, u64 id)
{
	struct plait_call call = { .up = { .op = PLAIT_OP_RELEASE, .handle = id } };

	plait_notify(mount, &call);
}

struct plait_handle *plait_handle_open(struct inode *inode, bool writable)
{
	struct plait_mount *mount = plait_mount(inode);
	struct plait_call call = {
		.up.op = PLAIT_OP_OPEN,
		.up.inode = plait_inode(inode)->number,
		.up.flags = writable ? PLAIT_OPEN_WRITE : 0,
	};
	struct plait_handle *handle;
	int err;

	spin_lock(&mount->lock);
	call.up.handle = ++mount->last_handle;
	spin_unlock(&mount->lock);

	err = plait_call(mount, &call);
	handle = err ? ERR_PTR(err) : build(inode, &call);
	kvfree(call.body);
	if (IS_ERR(handle)) {
		release(mount, call.up.handle);
		return handle;
	}
	spin_lock(&mount->lock);
	list_add(&handle->link, &mount->handles);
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
		    kref_get_unless_zero(&handle->ref)) {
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

	spin_lock(&handle->mount->lock);
	list_del(&handle->link);
	spin_unlock(&handle->mount->lock);
	release(handle->mount, handle->id);
	kfree(handle);
}

void plait_handle_put(struct plait_handle *handle)
{
	if (handle)
		kref_put(&handle->ref, free_handle);
}

static int fetch_layout(struct plait_handle *handle, struct inode *inode)
{
	struct plait_call call = {
		.up = { .op = PLAIT_OP_REFRESH, .inode = handle->inode, .handle = handle->id },
	};
	const struct plait_opened *opened;
	int err = plait_call(handle->mount, &call);

	if (err)
		return err;
	opened = layout_in(&call);
	if (!opened)
		err = -EIO;
	else if (opened->width != handle->width || opened->stripe_size != BIT(handle->stripe_shift))
		err = -ESTALE; /* requests in flight were cut for the old stripes */
	else
		err = adopt(handle, inode, opened);
	kvfree(call.body);
	return err;
}

/* Gets the layout again, unless that was done since the caller saw this count of refreshes. */
int plait_handle_refresh(struct plait_handle *handle, struct inode *inode, u64 refreshes)
{
	int err = mutex_lock_killable(&handle->refreshing);

	if (err)
		return err;
	if (handle->refreshes == refreshes)
		err = fetch_layout(handle, inode);
	mutex_unlock(&handle->refreshing);
	return err;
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
	struct plait_mount *mount = handle->mount;
	unsigned int index;

	spin_lock(&handle->lock);
	index = route->own->index;
	if (takes_turns(mount->policy, request->io->op))
		index = (index + route->turn++) % mount->strands;
	request->strand = &route->own->server->strands[index];
	request->access = handle->access;
	request->refreshes = handle->refreshes;
	spin_unlock(&handle->lock);
}
