// SPDX-License-Identifier: GPL-2.0
/*
 * Direct I/O, which spreads by the policy unless the file has settled. Each call is synchronous on
 * its lower mount, in a worker if the caller does not wait, so that it can be tried again at home.
 */

#include <linux/cred.h>
#include <linux/slab.h>

#include "../pin.h"
#include "stack.h"

struct job {
	struct work_struct work;
	struct kiocb *iocb;
	const struct cred *cred;
	struct plait_pinned pinned;
	struct iov_iter iter;
	unsigned int index;
};

static bool begin_stray(struct plait_upper *upper)
{
	bool may;

	spin_lock(&upper->lock);
	may = !upper->settled;
	upper->strays += may;
	spin_unlock(&upper->lock);
	return may;
}

static void end_stray(struct plait_upper *upper)
{
	spin_lock(&upper->lock);
	if (!--upper->strays)
		wake_up_all(&upper->wait);
	spin_unlock(&upper->lock);
}

/*
 * Fails with EAGAIN if the write is for the home. One that grows the file is: after a failure FUSE
 * cuts the file back to the size that it knew, and others' writes with it.
 */
static ssize_t write_astray(struct kiocb *iocb, struct iov_iter *from, unsigned int index)
{
	struct inode *inode = file_inode(iocb->ki_filp);
	struct plait_upper *upper = plait_upper(inode);
	loff_t end = iocb->ki_pos + iov_iter_count(from);
	struct file *lower = end > i_size_read(inode) ? NULL :
			     plait_lower_file(iocb->ki_filp, index);
	ssize_t moved;

	if (!lower || !begin_stray(upper))
		return -EAGAIN;
	moved = end > i_size_read(file_inode(lower)) ? plait_freshen(inode, lower->f_path.dentry) :
		plait_freshen_attributes(inode, lower->f_path.dentry);
	if (!moved && end <= min(i_size_read(file_inode(lower)), i_size_read(inode))) {
		moved = plait_lower_io(iocb, from, index);
		plait_outdate(inode, &upper->bytes, index);
		if (READ_ONCE(upper->settled)) /* it has been mapped meanwhile */
			plait_freshen(inode, plait_home_file(iocb->ki_filp)->f_path.dentry);
	} else {
		moved = moved ?: -EAGAIN;
	}
	end_stray(upper);
	if (moved == -ESTALE || moved == -ENOENT ||
	    plait_lower_died(plait_stack(inode), index, moved))
		return -EAGAIN;
	return moved;
}

static ssize_t write_at_home(struct kiocb *iocb, struct iov_iter *from)
{
	struct plait_descriptor *descriptor = iocb->ki_filp->private_data;
	struct inode *inode = file_inode(iocb->ki_filp);
	ssize_t moved = plait_move_in(inode) ?:
			plait_freshen(inode, plait_home_file(iocb->ki_filp)->f_path.dentry) ?:
			plait_lower_io(iocb, from, descriptor->home);

	plait_move_out(inode, descriptor->home);
	return moved;
}

static ssize_t perform(struct job *job)
{
	struct iov_iter again = job->iter;
	unsigned int i;
	ssize_t moved;

	if (iov_iter_rw(&job->iter) == WRITE) {
		moved = write_astray(job->iocb, &job->iter, job->index);
		return moved == -EAGAIN ? write_at_home(job->iocb, &again) : moved;
	}
	moved = plait_read_from(job->iocb, &job->iter, job->index);
	for (i = 0; i < job->pinned.count; i++)
		set_page_dirty_lock(job->pinned.pages[i].bv_page);
	return moved;
}

static void run_job(struct work_struct *work)
{
	struct job *job = container_of(work, struct job, work);
	const struct cred *worker = override_creds(job->cred);
	ssize_t moved = perform(job);

	revert_creds(worker);
	put_cred(job->cred);
	plait_unpin(&job->pinned, 0);
	job->iocb->ki_complete(job->iocb, moved);
	kfree(job);
}

/* The pages are held first, for a worker, and for a second try. */
ssize_t plait_stack_direct(struct kiocb *iocb, struct iov_iter *iter)
{
	struct plait_descriptor *descriptor = iocb->ki_filp->private_data;
	struct plait_stack *stack = plait_stack(file_inode(iocb->ki_filp));
	bool reads = iov_iter_rw(iter) == READ;
	struct job *job;
	ssize_t result;

	if (reads && !user_backed_iter(iter) && !iov_iter_is_bvec(iter))
		return plait_read_from(iocb, iter, descriptor->own);
	result = reads ? 1 : generic_write_checks(iocb, iter); /* a worker has no RLIMIT_FSIZE */
	if (result <= 0)
		return result;
	job = kmalloc(sizeof(*job), GFP_KERNEL);
	result = job ? plait_pin(&job->pinned, iter) : -ENOMEM;
	if (result)
		goto free_job;
	job->iocb = iocb;
	job->iter = *job->pinned.iter;
	job->index = plait_takes_turns(stack->policy, reads) ?
		     plait_next_turn(&stack->turn, stack->count) : descriptor->own;
	if (!is_sync_kiocb(iocb) && !job->pinned.of_files) {
		job->cred = get_current_cred();
		INIT_WORK(&job->work, run_job);
		queue_work(stack->workers, &job->work);
		return -EIOCBQUEUED;
	}
	result = plait_unpin(&job->pinned, perform(job));
	if (result > 0 && !job->pinned.count)
		iov_iter_advance(iter, result);
free_job:
	kfree(job);
	return result;
}
