// SPDX-License-Identifier: GPL-2.0
/* The file system type of horizontal mounts. It is given its lower mounts, and needs no daemon. */

#include <linux/file.h>
#include <linux/fs_context.h>
#include <linux/module.h>
#include <linux/mount.h>
#include <linux/seq_file.h>
#include <linux/slab.h>
#include <linux/statfs.h>

#include "stack.h"

#define PLAIT_STACK_MAGIC 0x504c4153

enum { OPTION_LOWER, OPTION_POLICY };

static const struct fs_parameter_spec parameters[] = {
	fsparam_u32("lower", OPTION_LOWER),
	fsparam_enum("policy", OPTION_POLICY, plait_policies),
	{}
};

static struct kmem_cache *upper_cache;

static struct inode *alloc_upper(struct super_block *sb)
{
	struct plait_upper *upper = alloc_inode_sb(sb, upper_cache, GFP_KERNEL);

	if (!upper)
		return NULL;
	memset_after(upper, 0, vfs);
	mutex_init(&upper->opening);
	init_waitqueue_head(&upper->wait);
	xa_init(&upper->expected);
	spin_lock_init(&upper->lock);
	return &upper->vfs;
}

static void free_upper(struct inode *inode)
{
	kmem_cache_free(upper_cache, plait_upper(inode));
}

static void destroy_upper(struct inode *inode)
{
	xa_destroy(&plait_upper(inode)->expected);
	iput(plait_upper(inode)->named);
}

static int stack_statfs(struct dentry *dentry, struct kstatfs *stat)
{
	struct plait_stack *stack = dentry->d_sb->s_fs_info;
	struct path *root = &stack->lowers[READ_ONCE(stack->names)].root;

	return plait_lower_result(stack, root->dentry, vfs_statfs(root, stat));
}

static int stack_sync_fs(struct super_block *sb, int wait)
{
	struct plait_stack *stack = sb->s_fs_info;
	unsigned int i;
	int first = 0;

	for (i = 0; wait && i < stack->count; i++) {
		struct super_block *lower = stack->lowers[i].root.mnt->mnt_sb;
		int err;

		down_read_nested(&lower->s_umount, SINGLE_DEPTH_NESTING);
		err = sync_filesystem(lower);
		up_read(&lower->s_umount);
		first = first ?: err;
		err = errseq_check_and_advance(&lower->s_wb_err, &stack->lowers[i].errors_seen);
		if (err) /* where syncfs() looks */
			errseq_set(&sb->s_wb_err, err);
	}
	return first;
}

static void stack_umount_begin(struct super_block *sb)
{
	struct plait_stack *stack = sb->s_fs_info;
	unsigned int i;

	for (i = 0; i < stack->count; i++) {
		struct super_block *lower = stack->lowers[i].root.mnt->mnt_sb;

		if (lower->s_op->umount_begin)
			lower->s_op->umount_begin(lower);
	}
}

static int stack_show_options(struct seq_file *out, struct dentry *root)
{
	struct plait_stack *stack = root->d_sb->s_fs_info;

	seq_printf(out, ",mc=%u,policy=%s", stack->count, plait_policies[stack->policy].name);
	return 0;
}

static const struct super_operations super_ops = {
	.alloc_inode	= alloc_upper,
	.destroy_inode	= destroy_upper,
	.free_inode	= free_upper,
	.drop_inode	= generic_delete_inode,
	.statfs		= stack_statfs,
	.sync_fs	= stack_sync_fs,
	.umount_begin	= stack_umount_begin,
	.show_options	= stack_show_options,
};

static void free_stack(struct plait_stack *stack)
{
	if (!stack)
		return;
	if (stack->workers)
		destroy_workqueue(stack->workers);
	while (stack->count--)
		path_put(&stack->lowers[stack->count].root);
	kfree(stack);
}

static int fill_super(struct super_block *sb, struct fs_context *context)
{
	struct plait_stack *stack = sb->s_fs_info;
	struct dentry *root = stack->lowers[0].root.dentry;
	struct inode *inode;
	unsigned int i;

	for (i = 0; i < stack->count; i++) {
		struct super_block *lower = stack->lowers[i].root.mnt->mnt_sb;

		sb->s_stack_depth = max(sb->s_stack_depth, lower->s_stack_depth + 1);
		sb->s_flags |= lower->s_flags & SB_RDONLY;
	}
	if (sb->s_stack_depth > FILESYSTEM_MAX_STACK_DEPTH)
		return invalfc(context, "the lower mounts are stacked too deep");
	stack->workers = alloc_workqueue("plait-stack", WQ_UNBOUND, WQ_MAX_ACTIVE);
	if (!stack->workers)
		return -ENOMEM;

	sb->s_magic = PLAIT_STACK_MAGIC;
	sb->s_op = &super_ops;
	sb->s_d_op = &plait_stack_dentry_ops;
	sb->s_xattr = plait_stack_xattr_handlers;
	sb->s_flags |= SB_POSIXACL; /* which also leaves the umask to the lower mount */
	sb->s_maxbytes = root->d_sb->s_maxbytes;
	sb->s_blocksize = root->d_sb->s_blocksize;
	sb->s_blocksize_bits = root->d_sb->s_blocksize_bits;
	sb->s_time_gran = root->d_sb->s_time_gran;

	inode = plait_upper_get(sb, d_inode(root));
	if (IS_ERR(inode))
		return PTR_ERR(inode);
	sb->s_root = d_make_root(inode);
	return sb->s_root ? plait_tie(sb->s_root, root) : -ENOMEM;
}

static int get_tree(struct fs_context *context)
{
	struct plait_stack *stack = context->s_fs_info;

	if (!stack->count)
		return invalfc(context, "no lower mount: use `plait mount -t TYPE`");
	return get_tree_nodev(context, fill_super);
}

static int add_lower(struct fs_context *context, struct plait_stack *stack, struct path *root)
{
	if (stack->count == PLAIT_MAX_STRANDS)
		return invalfc(context, "more than %d lower mounts", PLAIT_MAX_STRANDS);
	if (root->dentry != root->mnt->mnt_root || !d_can_lookup(root->dentry))
		return invalfc(context, "lower is not the root of a mount");
	if (plait_lower_index(stack, root->dentry) < stack->count)
		return invalfc(context, "two lower mounts share a superblock");
	path_get(root);
	stack->lowers[stack->count++].root = *root;
	return 0;
}

static int parse_param(struct fs_context *context, struct fs_parameter *parameter)
{
	struct plait_stack *stack = context->s_fs_info;
	struct fs_parse_result result;
	struct file *root;
	int option;

	if (context->purpose == FS_CONTEXT_FOR_RECONFIGURE) /* mount(8) repeats what it was shown */
		return 0;
	option = fs_parse(context, parameters, parameter, &result);
	switch (option) {
	case OPTION_LOWER:
		root = fget_raw(result.uint_32);
		if (!root)
			return -EBADF;
		option = add_lower(context, stack, &root->f_path);
		fput(root);
		break;
	case OPTION_POLICY:
		stack->policy = result.uint_32;
		return 0;
	}
	return option;
}

static int reconfigure(struct fs_context *context)
{
	struct plait_stack *stack = context->root->d_sb->s_fs_info;

	if (!(context->sb_flags & SB_RDONLY) && sb_rdonly(stack->lowers[0].root.mnt->mnt_sb))
		return invalfc(context, "the lower mounts are read-only");
	return sync_filesystem(context->root->d_sb);
}

static void free_context(struct fs_context *context)
{
	free_stack(context->s_fs_info);
}

static const struct fs_context_operations context_ops = {
	.parse_param	= parse_param,
	.get_tree	= get_tree,
	.reconfigure	= reconfigure,
	.free		= free_context,
};

static int init_context(struct fs_context *context)
{
	struct plait_stack *stack = kzalloc(sizeof(*stack), GFP_KERNEL);

	if (!stack)
		return -ENOMEM;
	spin_lock_init(&stack->choosing);
	context->s_fs_info = stack;
	context->ops = &context_ops;
	return 0;
}

static void kill_sb(struct super_block *sb)
{
	struct plait_stack *stack = sb->s_fs_info;

	kill_anon_super(sb);
	free_stack(stack);
}

static struct file_system_type stack_type = {
	.owner			= THIS_MODULE,
	.name			= "plait_stack",
	.init_fs_context	= init_context,
	.parameters		= parameters,
	.kill_sb		= kill_sb,
};

static void construct_upper(void *object)
{
	inode_init_once(&((struct plait_upper *)object)->vfs);
}

int __init plait_stack_init(void)
{
	int err;

	upper_cache = kmem_cache_create("plait_upper", sizeof(struct plait_upper), 0,
					SLAB_RECLAIM_ACCOUNT | SLAB_ACCOUNT, construct_upper);
	if (!upper_cache)
		return -ENOMEM;
	err = register_filesystem(&stack_type);
	if (err)
		kmem_cache_destroy(upper_cache);
	return err;
}

void plait_stack_exit(void)
{
	unregister_filesystem(&stack_type);
	rcu_barrier(); /* inodes are freed after a grace period */
	kmem_cache_destroy(upper_cache);
}

MODULE_ALIAS_FS("plait_stack");
