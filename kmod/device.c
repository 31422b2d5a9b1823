// SPDX-License-Identifier: GPL-2.0
/* /dev/plait. Each open of it is the daemon's end of one mount. */

#include <linux/file.h>
#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/poll.h>
#include <linux/slab.h>

#include "io.h"

static int device_open(struct inode *inode, struct file *file)
{
	if (!capable(CAP_SYS_ADMIN))
		return -EPERM;
	file->private_data = plait_mount_new();
	return file->private_data ? stream_open(inode, file) : -ENOMEM;
}

/* Calls wait for the next daemon, unless none could find the mount. */
static int device_release(struct inode *inode, struct file *file)
{
	struct plait_mount *mount = file->private_data;
	bool adoptable;

	mutex_lock(&mount->setup);
	mount->attended = false;
	adoptable = mount->strands;
	mutex_unlock(&mount->setup);
	if (!adoptable)
		plait_mount_abort(mount);
	plait_mount_put(mount);
	return 0;
}

static bool ended(struct plait_mount *mount)
{
	if (READ_ONCE(mount->drained))
		return READ_ONCE(mount->unmounted);
	return plait_aborted(mount);
}

static bool readable(struct plait_mount *mount)
{
	return ended(mount) || plait_calls_queued(mount);
}

static ssize_t copy_calls(struct plait_mount *mount, char __user *to, size_t room)
{
	ssize_t done = 0;

	mutex_lock(&mount->reading);
	while (room - done >= PLAIT_MIN_READ) {
		size_t size = plait_calls_take(mount, mount->buffer, PLAIT_MIN_READ);

		if (!size)
			break;
		if (copy_to_user(to + done, mount->buffer, size)) {
			done = -EFAULT;
			break;
		}
		done += size;
	}
	mutex_unlock(&mount->reading);
	/* These upcalls count as sent, and would never be answered. A dying daemon leaves them. */
	if (done < 0 && !fatal_signal_pending(current))
		plait_mount_abort(mount);
	return done;
}

/*
 * Returns whole upcalls, or the end of the file once the file system is unmounted. If the mount
 * ended with writes perhaps on their way, it fails with ECONNABORTED instead.
 */
static ssize_t device_read(struct file *file, char __user *to, size_t room, loff_t *pos)
{
	struct plait_mount *mount = file->private_data;

	if (room < PLAIT_MIN_READ)
		return -EINVAL;
	while (!ended(mount)) {
		ssize_t done = plait_calls_queued(mount) ? copy_calls(mount, to, room) : 0;

		if (done)
			return done;
		if (file->f_flags & O_NONBLOCK)
			return -EAGAIN;
		if (wait_event_interruptible(mount->readers, readable(mount)))
			return -ERESTARTSYS;
	}
	return READ_ONCE(mount->drained) ? 0 : -ECONNABORTED;
}

static ssize_t take_reply(struct plait_mount *mount, const char __user *from, size_t left)
{
	struct plait_reply reply;
	void *body = NULL;

	if (left < sizeof(reply))
		return -EINVAL;
	if (copy_from_user(&reply, from, sizeof(reply)))
		return -EFAULT;
	if (reply.size < sizeof(reply) || reply.size > min(left, sizeof(reply) + PLAIT_MAX_BODY))
		return -EINVAL;
	if (reply.size > sizeof(reply))
		body = vmemdup_user(from + sizeof(reply), reply.size - sizeof(reply));
	if (IS_ERR(body))
		return PTR_ERR(body);
	plait_call_answer(mount, &reply, body);
	return reply.size;
}

/* Takes whole replies, and stops short at one that is not. */
static ssize_t device_write(struct file *file, const char __user *from, size_t size, loff_t *pos)
{
	ssize_t done = 0;

	while (done < size) {
		ssize_t taken = take_reply(file->private_data, from + done, size - done);

		if (taken < 0)
			return done ?: taken;
		done += taken;
		cond_resched();
	}
	return done;
}

static __poll_t device_poll(struct file *file, poll_table *table)
{
	struct plait_mount *mount = file->private_data;

	poll_wait(file, &mount->readers, table);
	smp_mb(); /* pairs with wq_has_sleeper() in enqueue() */
	return EPOLLOUT | EPOLLWRNORM | (readable(mount) ? EPOLLIN | EPOLLRDNORM : 0);
}

/* A daemon of another version learns the module's, and cannot mount. */
static int greet(struct plait_mount *mount, struct plait_hello *hello)
{
	int err = 0;

	mutex_lock(&mount->setup);
	if (mount->strands)
		err = -EBUSY;
	else if (hello->version == PLAIT_ABI_VERSION)
		mount->root = hello->root;
	mutex_unlock(&mount->setup);
	hello->version = PLAIT_ABI_VERSION;
	return err;
}

static long device_ioctl(struct file *file, unsigned int command, unsigned long address)
{
	struct plait_mount *mount = file->private_data;
	void __user *user = (void __user *)address;
	size_t size = _IOC_SIZE(command);
	union {
		struct plait_hello hello;
		struct plait_socket socket;
		struct plait_op_stats op;
		struct plait_strand_stats strand;
		struct plait_recall recall;
		struct plait_term term;
		struct plait_adoption adoption;
		struct plait_claims claims;
		u32 server;
	} arg;
	int err;

	if (_IOC_TYPE(command) != PLAIT_IOC_TYPE || size > sizeof(arg))
		return -ENOTTY;
	if (copy_from_user(&arg, user, size))
		return -EFAULT;
	switch (command) {
	case PLAIT_IOC_HELLO:
		err = greet(mount, &arg.hello);
		break;
	case PLAIT_IOC_STRAND:
		err = plait_strand_attach(mount, &arg.socket);
		break;
	case PLAIT_IOC_OP_STATS:
		err = plait_op_stats(mount, &arg.op);
		break;
	case PLAIT_IOC_STRAND_STATS:
		err = plait_strand_stats(mount, &arg.strand);
		break;
	case PLAIT_IOC_RECALL:
		return plait_recall(mount, &arg.recall);
	case PLAIT_IOC_RENEW:
		return plait_renew(mount, &arg.term);
	case PLAIT_IOC_SEVER:
		plait_server_sever(mount, arg.server);
		return 0;
	case PLAIT_IOC_ADOPT:
		return plait_adopt(&arg.adoption, user);
	case PLAIT_IOC_CLAIMS:
		err = plait_list_claims(mount, &arg.claims);
		break;
	default:
		return -ENOTTY;
	}
	if (!err && copy_to_user(user, &arg, size))
		err = -EFAULT;
	return err;
}

const struct file_operations plait_device_ops = {
	.owner		= THIS_MODULE,
	.open		= device_open,
	.release	= device_release,
	.read		= device_read,
	.write		= device_write,
	.poll		= device_poll,
	.unlocked_ioctl	= device_ioctl,
	.compat_ioctl	= compat_ptr_ioctl,
};

struct miscdevice plait_device = {
	.minor	= MISC_DYNAMIC_MINOR,
	.name	= "plait",
	.mode	= 0600,
	.fops	= &plait_device_ops,
};

/* Returns a reference to the mount behind a descriptor, or NULL if it is not of this device. */
struct plait_mount *plait_device_mount(unsigned int fd)
{
	struct plait_mount *mount = NULL;
	struct file *file = fget(fd);

	if (!file)
		return NULL;
	if (file->f_op == &plait_device_ops) {
		mount = file->private_data;
		kref_get(&mount->ref);
	}
	fput(file);
	return mount;
}
