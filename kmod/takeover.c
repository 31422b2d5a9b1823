// SPDX-License-Identifier: GPL-2.0
/* A new daemon under a live mount: how it finds the mount, and learns what that holds. */

#include <linux/anon_inodes.h>
#include <linux/file.h>
#include <linux/slab.h>

#include "io.h"

#define MAX_CLAIMS SZ_16M

static DEFINE_MUTEX(mounts_lock);
static LIST_HEAD(mounts);

void plait_mount_publish(struct super_block *sb)
{
	struct plait_mount *mount = sb->s_fs_info;

	spin_lock(&mount->lock);
	mount->sb = sb;
	spin_unlock(&mount->lock);
	mutex_lock(&mounts_lock);
	mount->device = sb->s_dev;
	list_add(&mount->link, &mounts);
	mutex_unlock(&mounts_lock);
}

void plait_mount_withdraw(struct plait_mount *mount)
{
	mutex_lock(&mounts_lock);
	list_del_init(&mount->link);
	mutex_unlock(&mounts_lock);
	spin_lock(&mount->lock);
	mount->sb = NULL;
	spin_unlock(&mount->lock);
}

static struct plait_mount *find(dev_t device)
{
	struct plait_mount *mount, *found = NULL;

	mutex_lock(&mounts_lock);
	list_for_each_entry(mount, &mounts, link) {
		if (mount->device == device) {
			kref_get(&mount->ref);
			found = mount;
			break;
		}
	}
	mutex_unlock(&mounts_lock);
	return found;
}

/* Returns the daemon's end of a mount, which takes over the reference. */
static struct file *attend(struct plait_mount *mount, struct plait_adoption *adoption)
{
	struct file *file;

	mutex_lock(&mount->setup);
	if (mount->aborted || mount->incarnation == U16_MAX)
		file = ERR_PTR(-ENOTCONN);
	else if (mount->attended)
		file = ERR_PTR(-EBUSY);
	else
		file = anon_inode_getfile("plait", &plait_device_ops, mount, O_RDWR | O_NONBLOCK);
	if (!IS_ERR(file)) {
		mount->attended = true;
		adoption->incarnation = ++mount->incarnation;
		adoption->strands = mount->strands;
		adoption->policy = mount->policy;
	}
	mutex_unlock(&mount->setup);
	return file;
}

int plait_adopt(struct plait_adoption *adoption, void __user *to)
{
	struct plait_mount *mount = find(MKDEV(adoption->major, adoption->minor));
	struct file *file = mount ? attend(mount, adoption) : ERR_PTR(-ENOENT);
	int err = -EFAULT;

	if (IS_ERR(file)) {
		if (mount)
			plait_mount_put(mount);
		return PTR_ERR(file);
	}
	/* The claims will lack what the last daemon gave out and nobody has taken in yet. */
	plait_void_replies(mount);
	plait_calls_replay(mount);
	mutex_lock(&mount->renewing);
	adoption->term = (struct plait_term){ .session = mount->session, .self = mount->self };
	mutex_unlock(&mount->renewing);

	adoption->fd = get_unused_fd_flags(O_CLOEXEC);
	if (adoption->fd < 0) {
		err = adoption->fd;
		goto put_file;
	}
	if (copy_to_user(to, adoption, sizeof(*adoption)))
		goto put_fd;
	fd_install(adoption->fd, file);
	return 0;

put_fd:
	put_unused_fd(adoption->fd);
put_file:
	fput(file);
	return err;
}

struct listing {
	struct plait_claim *claims;
	u64 room;
	u64 count;
};

static void add(struct listing *listing, struct plait_claim claim)
{
	if (listing->count < listing->room)
		listing->claims[listing->count] = claim;
	listing->count++;
}

static void list_inode(struct inode *inode, void *listing)
{
	struct plait_inode *pi = plait_inode(inode);
	size_t i;

	spin_lock(&pi->lock);
	if (pi->lease)
		add(listing, (struct plait_claim){
			.type = PLAIT_CLAIM_LEASE, .mode = pi->lease, .lock.inode = pi->number,
		});
	for (i = 0; i < pi->lock_count; i++)
		add(listing, (struct plait_claim){
			.type = PLAIT_CLAIM_LOCK, .lock = pi->locks[i],
		});
	if (pi->lock_count && pi->unlocking.inode)
		add(listing, (struct plait_claim){
			.type = PLAIT_CLAIM_LOCK, .lock = pi->unlocking,
		});
	spin_unlock(&pi->lock);
}

static void list_handles(struct plait_mount *mount, struct listing *listing)
{
	struct plait_handle *handle;

	spin_lock(&mount->lock);
	list_for_each_entry(handle, &mount->handles, link)
		add(listing, (struct plait_claim){
			.type = PLAIT_CLAIM_HANDLE, .id = handle->id, .lock.inode = handle->inode,
			.mode = handle->writable ? PLAIT_OPEN_WRITE : 0,
		});
	spin_unlock(&mount->lock);
}

static void list_calls(struct plait_cpu *cpu, struct listing *listing)
{
	struct plait_call *call;

	spin_lock(&cpu->lock);
	list_for_each_entry(call, &cpu->queued, link)
		if (call->replayed)
			add(listing, (struct plait_claim){
				.type = PLAIT_CLAIM_CALL, .id = call->up.id,
			});
	spin_unlock(&cpu->lock);
}

/* For a daemon that has read no upcall yet. Until it does, the mount can only come to hold less. */
int plait_list_claims(struct plait_mount *mount, struct plait_claims *claims)
{
	struct listing listing = { .room = claims->count };
	int i, err = 0;

	if (claims->count > MAX_CLAIMS)
		return -EINVAL;
	listing.claims = kvmalloc_array(listing.room, sizeof(*listing.claims), GFP_KERNEL);
	if (!listing.claims)
		return -ENOMEM;
	plait_mount_visit(mount, list_inode, &listing);
	list_handles(mount, &listing);
	for_each_possible_cpu(i)
		list_calls(per_cpu_ptr(mount->cpus, i), &listing);
	if (listing.count && listing.count <= listing.room &&
	    copy_to_user(u64_to_user_ptr(claims->address), listing.claims,
			 listing.count * sizeof(*listing.claims)))
		err = -EFAULT;
	claims->count = listing.count;
	kvfree(listing.claims);
	return err;
}
