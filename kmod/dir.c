// SPDX-License-Identifier: GPL-2.0
/* Open directories. One upcall brings about as many entries as one getdents(2) takes. */

#include <linux/slab.h>

#include "inode.h"

static bool name_valid(const char *name, size_t size)
{
	return size && size <= PLAIT_MAX_NAME && !memchr(name, '/', size) && !memchr(name, 0, size);
}

static int emit(struct dir_context *context, const char *body, size_t left)
{
	struct plait_dirent entry;

	while (left) {
		const char *name = body + sizeof(entry);

		if (left < sizeof(entry))
			return -EIO;
		memcpy(&entry, body, sizeof(entry));
		left -= sizeof(entry);
		if (entry.name_size > left || !name_valid(name, entry.name_size) ||
		    entry.next > LLONG_MAX || entry.next == context->pos)
			return -EIO;
		if (!dir_emit(context, name, entry.name_size, entry.inode,
			      fs_umode_to_dtype(entry.mode)))
			break;
		context->pos = entry.next;
		body = name + entry.name_size;
		left -= entry.name_size;
	}
	return 0;
}

static int plait_iterate(struct file *file, struct dir_context *context)
{
	struct inode *dir = file_inode(file);
	struct plait_call call = {
		.up.op = PLAIT_OP_READDIR,
		.up.inode = plait_inode(dir)->number,
		.up.offset = context->pos,
	};
	int err = plait_call(plait_mount(dir), &call);

	if (err)
		return err;
	err = emit(context, call.body, call.body_size);
	kvfree(call.body);
	return err;
}

static int plait_sync_dir(struct file *file, loff_t first, loff_t last, int datasync)
{
	struct inode *dir = file_inode(file);
	struct plait_call call = {
		.up = { .op = PLAIT_OP_SYNC, .inode = plait_inode(dir)->number },
	};

	return plait_call_into(plait_mount(dir), &call, NULL, 0);
}

const struct file_operations plait_dir_ops = {
	.llseek		= generic_file_llseek,
	.read		= generic_read_dir,
	.iterate_shared	= plait_iterate,
	.fsync		= plait_sync_dir,
};
