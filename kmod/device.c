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

static int device_release(struct inode *inode, struct file *file)
{
	plait_mount_abort(file->private_data);
	plait_mount_put(file->private_data);
	return 0;
}

static bool readable(struct plait_mount *mount)
{
	return READ_ONCE(mount->unmounted) || plait_calls_queued(mount);
}

static ssize_t copy_calls(struct plait_mount *mount, char __user *to, size_t room)
{
	void *buffer = kmalloc(PLAIT_MIN_READ, GFP_KERNEL);
	ssize_t done = 0;

	if (!buffer)
		return -ENOMEM;
	while (room - done >= PLAIT_MIN_READ) {
		size_t size = plait_calls_take(mount, buffer, PLAIT_MIN_READ);

		if (!size)
			break;
		if (copy_to_user(to + done, buffer, size)) {
			/* These upcalls count as sent, and would never be answered. */
			plait_mount_abort(mount);
			done = -EFAULT;
			break;
		}
		done += size;
	}
	kfree(buffer);
	return done;
}

/* Returns whole upcalls, or the end of the file once the file system is unmounted. */
static ssize_t device_read(struct file *file, char __user *to, size_t room, loff_t *pos)
{
	struct plait_mount *mount = file->private_data;

	if (room < PLAIT_MIN_READ)
		return -EINVAL;
	while (!READ_ONCE(mount->unmounted)) {
		ssize_t done = plait_calls_queued(mount) ? copy_calls(mount, to, room) : 0;

		if (done)
			return done;
		if (file->f_flags & O_NONBLOCK)
			return -EAGAIN;
		if (wait_event_interruptible(mount->readers, readable(mount)))
			return -ERESTARTSYS;
	}
	return 0;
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
	default:
		return -ENOTTY;
	}
	if (!err && copy_to_user(user, &arg, size))
		err = -EFAULT;
	return err;
}

static const struct file_operations device_ops = {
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
	.fops	= &device_ops,
};

/* Returns a reference to the mount behind a descriptor, or NULL if it is not of this device. */
struct plait_mount *plait_device_mount(unsigned int fd)
{
	struct plait_mount *mount = NULL;
	struct file *file = fget(fd);

	if (!file)
		return NULL;
	if (file->f_op == &device_ops) {
		mount = file->private_data;
		kref_get(&mount->ref);
	}
	fput(file);
	return mount;
}
