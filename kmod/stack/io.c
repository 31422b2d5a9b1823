// SPDX-License-Identifier: GPL-2.0
/*
 * Buffered I/O. Writes go home. Reads that take turns do so by offset, so that each byte is fetched
 * and cached once, and read-ahead keeps all the mounts at work for one reader.
 */

#include <linux/fadvise.h>
#include <linux/uio.h>

#include "../trace.h"
#include "stack.h"

#define FETCH_STEP SZ_128K

static u64 clock_if(bool tracing)
{
	return tracing ? ktime_get_ns() : 0;
}

/* One synchronous call on a lower file that is open. */
ssize_t plait_lower_io(struct kiocb *iocb, struct iov_iter *iter, unsigned int index)
{
	struct plait_descriptor *descriptor = iocb->ki_filp->private_data;
	struct inode *inode = file_inode(iocb->ki_filp);
	struct plait_lower *mount = &plait_stack(inode)->lowers[index];
	struct file *lower = descriptor->lowers[index];
	bool reads = iov_iter_rw(iter) == READ;
	u64 start = clock_if(trace_plait_lower_enabled());
	struct kiocb call;
	ssize_t moved;

	if (!lower->f_op->read_iter || !lower->f_op->write_iter)
		return -EINVAL;
	init_sync_kiocb(&call, lower);
	call.ki_pos = iocb->ki_pos;
	call.ki_flags = iocb->ki_flags & (IOCB_APPEND | IOCB_DIRECT | IOCB_DSYNC | IOCB_SYNC);
	if (!reads && iocb_is_dsync(iocb)) /* which looks at the upper mount's flags too */
		call.ki_flags |= IOCB_DSYNC;
	moved = reads ? lower->f_op->read_iter(&call, iter) : lower->f_op->write_iter(&call, iter);
	if (start)
		trace_plait_lower(reads ? PLAIT_OP_READ : PLAIT_OP_WRITE, ktime_get_ns() - start,
				  moved);
	if (moved <= 0)
		return moved;
	iocb->ki_pos = call.ki_pos;
	atomic64_add(moved, reads ? &mount->bytes_read : &mount->bytes_written);
	if (!reads && index == descriptor->home)
		plait_mirror_size(inode, file_inode(lower));
	return moved;
}

/* A direct read looks at the size, and at no page. */
static ssize_t read_once(struct kiocb *iocb, struct iov_iter *to, unsigned int index)
{
	struct plait_descriptor *descriptor = iocb->ki_filp->private_data;
	struct file *lower = descriptor->lowers[index];
	bool within = iocb->ki_pos + iov_iter_count(to) <= i_size_read(file_inode(lower));
	int err = iocb->ki_flags & IOCB_DIRECT && descriptor->direct && within ? 0 :
		  plait_freshen(file_inode(iocb->ki_filp), lower->f_path.dentry);

	return err ?: plait_lower_io(iocb, to, index);
}

/*
 * Reads from a lower mount, or at home if that cannot serve: it is dead, the file removed, or it
 * has not heard that another machine has grown the file.
 */
ssize_t plait_read_from(struct kiocb *iocb, struct iov_iter *to, unsigned int index)
{
	struct plait_descriptor *descriptor = iocb->ki_filp->private_data;
	struct inode *inode = file_inode(iocb->ki_filp);
	struct inode *home = file_inode(plait_home_file(iocb->ki_filp));
	size_t count = iov_iter_count(to);
	loff_t pos = iocb->ki_pos;
	ssize_t moved;

	if (index != descriptor->home && !READ_ONCE(plait_upper(inode)->settled) &&
	    plait_lower_file(iocb->ki_filp, index)) {
		moved = read_once(iocb, to, index);
		if (moved == count || (moved >= 0 && pos + moved >= i_size_read(home)) ||
		    moved == -EFAULT || moved == -EINTR || moved == -ERESTARTSYS)
			return moved;
		if (moved < 0 && !plait_lower_died(plait_stack(inode), index, moved))
			set_bit(index, descriptor->refused);
		iocb->ki_pos = pos;
		iov_iter_revert(to, count - iov_iter_count(to));
	}
	return read_once(iocb, to, descriptor->home);
}

static unsigned int reader_of(struct file *file, loff_t pos)
{
	struct plait_descriptor *descriptor = file->private_data;
	struct plait_stack *stack = plait_stack(file_inode(file));

	if (READ_ONCE(plait_upper(file_inode(file))->settled))
		return descriptor->home;
	if (!plait_takes_turns(stack->policy, true))
		return descriptor->own;
	return (descriptor->home + (u32)(pos / PLAIT_TURN_SIZE)) % stack->count;
}

static loff_t turn_end(loff_t pos)
{
	return pos | (PLAIT_TURN_SIZE - 1);
}

static void fetch(struct file *file, loff_t pos, loff_t end)
{
	end = min(end, i_size_read(file_inode(file)));
	while (pos < end && !fatal_signal_pending(current)) {
		struct file *lower = plait_lower_file(file, reader_of(file, pos));
		loff_t length = min(end - 1, turn_end(pos)) - pos + 1;

		lower = lower ?: plait_home_file(file);
		if (!plait_freshen(file_inode(file), lower->f_path.dentry))
			vfs_fadvise(lower, pos, length, POSIX_FADV_WILLNEED);
		pos += length;
	}
}

/* The window grows with the run, up to two turns for each mount. */
static void read_ahead(struct file *file, loff_t pos, size_t count)
{
	struct plait_descriptor *descriptor = file->private_data;
	loff_t most = max(2 * plait_stack(file_inode(file))->count, 4U) * (loff_t)PLAIT_TURN_SIZE;
	loff_t from = max(pos, READ_ONCE(descriptor->fetched)), end = pos + min_t(u64, count, most);

	if (pos >= i_size_read(file_inode(file)))
		return;
	if (pos != READ_ONCE(descriptor->run_end) || file->f_mode & FMODE_RANDOM) {
		WRITE_ONCE(descriptor->run_start, pos);
		from = pos;
	} else {
		end += min(most, 4 * (end - READ_ONCE(descriptor->run_start)));
		end = end < FETCH_STEP ? end : round_down(end, FETCH_STEP);
	}
	WRITE_ONCE(descriptor->run_end, pos + count);
	WRITE_ONCE(descriptor->fetched, max(from, end));
	fetch(file, from, end);
}

static ssize_t read_buffered(struct kiocb *iocb, struct iov_iter *to)
{
	struct file *file = iocb->ki_filp;
	ssize_t done = 0;

	if (!plait_takes_turns(plait_stack(file_inode(file))->policy, true))
		return plait_read_from(iocb, to, reader_of(file, iocb->ki_pos));
	while (iov_iter_count(to)) {
		size_t all = iov_iter_count(to);
		size_t part = min_t(u64, all, turn_end(iocb->ki_pos) - iocb->ki_pos + 1);
		ssize_t moved;

		read_ahead(file, iocb->ki_pos, part);
		iov_iter_truncate(to, part);
		moved = plait_read_from(iocb, to, reader_of(file, iocb->ki_pos));
		iov_iter_reexpand(to, all - part + iov_iter_count(to));
		if (moved < 0)
			return done ?: moved;
		done += moved;
		if (moved < part)
			break;
	}
	return done;
}

static ssize_t traced(enum plait_op op, u64 start, ssize_t result)
{
	if (start)
		trace_plait_vfs(op, ktime_get_ns() - start, result);
	return result;
}

ssize_t plait_stack_read(struct kiocb *iocb, struct iov_iter *to)
{
	u64 start = clock_if(trace_plait_vfs_enabled());

	if (!iov_iter_count(to))
		return 0;
	return traced(PLAIT_OP_READ, start, iocb->ki_flags & IOCB_DIRECT ?
		      plait_stack_direct(iocb, to) : read_buffered(iocb, to));
}

/* A lower file system may buffer the writes of a descriptor that became direct after its open. */
ssize_t plait_stack_write(struct kiocb *iocb, struct iov_iter *from)
{
	struct plait_descriptor *descriptor = iocb->ki_filp->private_data;
	u64 start = clock_if(trace_plait_vfs_enabled());

	if (!iov_iter_count(from))
		return 0;
	if (descriptor->direct && (iocb->ki_flags & (IOCB_DIRECT | IOCB_APPEND)) == IOCB_DIRECT)
		return traced(PLAIT_OP_WRITE, start, plait_stack_direct(iocb, from));
	return traced(PLAIT_OP_WRITE, start, plait_settle_file(iocb->ki_filp) ?:
					     plait_lower_io(iocb, from, descriptor->home));
}

int plait_stack_fadvise(struct file *file, loff_t pos, loff_t length, int advice)
{
	struct plait_descriptor *descriptor = file->private_data;
	struct plait_stack *stack = plait_stack(file_inode(file));
	loff_t most = 2 * stack->count * (loff_t)PLAIT_TURN_SIZE;
	int err = generic_fadvise(file, pos, length, advice);
	unsigned int i;

	if (err || pos < 0 || pos >= i_size_read(file_inode(file)))
		return err;
	if (advice == POSIX_FADV_WILLNEED) {
		if (file->f_mode & FMODE_READ)
			fetch(file, pos, pos + min(length ?: most, most));
	} else if (advice == POSIX_FADV_DONTNEED) {
		for (i = 0; i < stack->count; i++) {
			struct file *lower = READ_ONCE(descriptor->lowers[i]);

			if (lower)
				vfs_fadvise(lower, pos, length, advice);
		}
	} else if (!plait_takes_turns(stack->policy, true)) {
		vfs_fadvise(READ_ONCE(descriptor->lowers[descriptor->own]) ?: plait_home_file(file),
			    pos, length, advice);
	}
	return 0;
}
