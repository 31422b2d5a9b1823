// SPDX-License-Identifier: GPL-2.0
/* Open files. */

#include <linux/slab.h>

#include "io.h"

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
	handle->own = plait_own_pick(mount->strands);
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
		handle->failures = READ_ONCE(plait_inode(inode)->failures);
		plait_use_end(inode);
		handle->queued = ((struct plait_leased *)call.body)->queued;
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
	kfree(handle);
}

void plait_handle_put(struct plait_handle *handle)
{
	if (handle)
		kref_put(&handle->ref, free_handle);
}

/* Returns, once for each descriptor, why writes have been lost since it last asked. */
int plait_hear_failure(struct file *file)
{
	struct plait_inode *pi = plait_inode(file_inode(file));
	struct plait_handle *handle = file->private_data;
	int err;

	spin_lock(&pi->lock);
	err = handle->failures == pi->failures ? 0 : pi->failure;
	handle->failures = pi->failures;
	spin_unlock(&pi->lock);
	return err;
}
