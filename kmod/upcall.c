// SPDX-License-Identifier: GPL-2.0
/*
 * The one path of every upcall: queued on its caller's CPU, sent when the daemon reads it, and
 * answered by the daemon or by an abort. An id names its CPU, so a reply takes only that lock.
 */

#include <linux/slab.h>

#include "mount.h"

static struct plait_cpu *cpu_of(struct plait_mount *mount, u64 id)
{
	unsigned int i = do_div(id, nr_cpu_ids);

	return cpu_possible(i) ? per_cpu_ptr(mount->cpus, i) : NULL;
}

static int enqueue(struct plait_mount *mount, struct plait_call *call)
{
	unsigned int i = raw_smp_processor_id();
	struct plait_cpu *cpu = per_cpu_ptr(mount->cpus, i);

	call->up.size = sizeof(call->up) + call->up.name_size + call->up.text_size;
	call->state = PLAIT_CALL_QUEUED;
	spin_lock(&cpu->lock);
	if (plait_aborted(mount)) {
		spin_unlock(&cpu->lock);
		return -ENOTCONN;
	}
	call->up.id = ++cpu->calls * nr_cpu_ids + i;
	list_add_tail(&call->link, &cpu->queued);
	spin_unlock(&cpu->lock);
	if (wq_has_sleeper(&mount->readers))
		wake_up(&mount->readers);
	return 0;
}

/* Queues a copy of an upcall without a name, whose reply nobody awaits. */
void plait_notify(struct plait_mount *mount, struct plait_call *call)
{
	size_t size = call->up.text_size;
	struct plait_call *copy = kmalloc(sizeof(*copy) + size, GFP_NOIO | __GFP_NOFAIL);

	*copy = *call;
	if (size)
		copy->text = memcpy(copy + 1, call->text, size);
	copy->notice = true;
	if (enqueue(mount, copy))
		kfree(copy);
}

/* Takes back the call of a task that stopped waiting, unless its answer has just come. */
static int withdraw(struct plait_mount *mount, struct plait_call *call, int reason)
{
	struct plait_call cancel = { .up = { .op = PLAIT_OP_CANCEL, .other = call->up.id } };
	struct plait_cpu *cpu = cpu_of(mount, call->up.id);
	enum plait_call_state state;

	spin_lock(&cpu->lock);
	state = call->state;
	if (state != PLAIT_CALL_ANSWERED)
		list_del(&call->link);
	spin_unlock(&cpu->lock);

	if (state == PLAIT_CALL_SENT)
		plait_notify(mount, &cancel);
	return state == PLAIT_CALL_ANSWERED ? call->error : reason;
}

/* Makes an upcall and waits, killably, for its reply. */
int plait_call(struct plait_mount *mount, struct plait_call *call)
{
	long left = call->patience ?: plait_patience(mount);
	u64 start = ktime_get_ns();
	int err;

	if (call->up.name_size > PLAIT_MAX_NAME || call->up.text_size > PLAIT_MAX_TEXT)
		return -ENAMETOOLONG;
	call->body = NULL;
	call->replayed = false;
	init_completion(&call->answered);
	err = enqueue(mount, call);
	if (err)
		return err;
	if (call->interruptible)
		left = wait_for_completion_interruptible_timeout(&call->answered, left);
	else
		left = wait_for_completion_killable_timeout(&call->answered, left);
	err = left > 0 ? call->error : withdraw(mount, call, plait_waited(left));
	return plait_count(mount, call->up.op, start, err);
}

/* The same, for a reply whose body has a fixed size. */
int plait_call_into(struct plait_mount *mount, struct plait_call *call, void *body, size_t size)
{
	int err = plait_call(mount, call);

	if (err)
		return err;
	if (call->body_size != size)
		err = -EIO;
	else if (size)
		memcpy(body, call->body, size);
	kvfree(call->body);
	return err;
}

bool plait_calls_queued(struct plait_mount *mount)
{
	int i;

	for_each_possible_cpu(i)
		if (!list_empty(&per_cpu_ptr(mount->cpus, i)->queued))
			return true;
	return false;
}

static void encode(const struct plait_call *call, void *to)
{
	memcpy(to, &call->up, sizeof(call->up));
	to += sizeof(call->up);
	if (call->name)
		memcpy(to, call->name, call->up.name_size);
	if (call->text)
		memcpy(to + call->up.name_size, call->text, call->up.text_size);
}

static size_t take_from(struct plait_cpu *cpu, void *buffer, size_t room)
{
	struct plait_call *call, *next;
	size_t used = 0;

	spin_lock(&cpu->lock);
	list_for_each_entry_safe(call, next, &cpu->queued, link) {
		if (call->up.size > room - used)
			break;
		encode(call, buffer + used);
		used += call->up.size;
		if (call->notice) {
			list_del(&call->link);
			kfree(call);
		} else {
			call->state = PLAIT_CALL_SENT;
			list_move_tail(&call->link, &cpu->sent);
		}
	}
	spin_unlock(&cpu->lock);
	return used;
}

/* Fills a buffer with queued upcalls, from this CPU's queue onwards. */
size_t plait_calls_take(struct plait_mount *mount, void *buffer, size_t room)
{
	unsigned int first = raw_smp_processor_id();
	size_t used = 0;
	int i;

	for_each_cpu_wrap(i, cpu_possible_mask, first) {
		struct plait_cpu *cpu = per_cpu_ptr(mount->cpus, i);

		if (!list_empty(&cpu->queued))
			used += take_from(cpu, buffer + used, room - used);
	}
	return used;
}

static void finish(struct plait_cpu *cpu, struct plait_call *call, int error)
{
	lockdep_assert_held(&cpu->lock);
	list_del(&call->link);
	if (call->notice) {
		kfree(call);
		return;
	}
	call->error = error;
	call->state = PLAIT_CALL_ANSWERED;
	complete(&call->answered);
}

/* The VFS acts on the kernel's private errors, and on ECHILD, instead of returning them. */
static int error_of(const struct plait_reply *reply)
{
	return reply->error > EHWPOISON || reply->error == ECHILD ? -EIO : -(int)reply->error;
}

/* Hands a reply to its caller, and consumes the body. A reply that nobody awaits is dropped. */
void plait_call_answer(struct plait_mount *mount, const struct plait_reply *reply, void *body)
{
	struct plait_cpu *cpu = cpu_of(mount, reply->id);
	struct plait_call *call;

	if (!cpu)
		goto free_body;
	spin_lock(&cpu->lock);
	list_for_each_entry(call, &cpu->sent, link) {
		if (call->up.id != reply->id)
			continue;
		if (!reply->error) {
			call->body = body;
			call->body_size = reply->size - sizeof(*reply);
			body = NULL;
			if (call->reserves)
				atomic_inc(call->reserves);
		}
		finish(cpu, call, error_of(reply));
		break;
	}
	spin_unlock(&cpu->lock);
free_body:
	kvfree(body);
}

void plait_calls_abort(struct plait_mount *mount)
{
	struct plait_call *call, *next;
	int i;

	for_each_possible_cpu(i) {
		struct plait_cpu *cpu = per_cpu_ptr(mount->cpus, i);

		spin_lock(&cpu->lock);
		list_splice_init(&cpu->queued, &cpu->sent);
		list_for_each_entry_safe(call, next, &cpu->sent, link)
			finish(cpu, call, -ENOTCONN);
		spin_unlock(&cpu->lock);
	}
}

/* Queues again what a daemon that has gone did not answer. */
void plait_calls_replay(struct plait_mount *mount)
{
	struct plait_call *call;
	int i;

	for_each_possible_cpu(i) {
		struct plait_cpu *cpu = per_cpu_ptr(mount->cpus, i);

		spin_lock(&cpu->lock);
		list_for_each_entry(call, &cpu->sent, link) {
			call->state = PLAIT_CALL_QUEUED;
			call->replayed = true;
		}
		list_splice_init(&cpu->sent, &cpu->queued);
		spin_unlock(&cpu->lock);
	}
}
