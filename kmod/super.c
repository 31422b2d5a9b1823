// SPDX-License-Identifier: GPL-2.0
/* The module, the file system type and its superblocks. */

#include <linux/backing-dev.h>
#include <linux/fs_context.h>
#include <linux/fs_parser.h>
#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/seq_file.h>
#include <linux/slab.h>
#include <linux/statfs.h>

#include "io.h"
#include "stack/stack.h"

#define PLAIT_MAGIC		0x504c4149
#define PLAIT_READ_AHEAD	SZ_4M

struct plait_options {
	struct plait_mount *mount;
	unsigned int strands;
	enum plait_policy policy;
	unsigned long timeout;
	bool encrypt;
};

enum { OPTION_FD, OPTION_MC, OPTION_POLICY, OPTION_TIMEOUT, OPTION_ENCRYPT };

const struct constant_table plait_policies[] = {
	[PLAIT_AUTO] = { "auto", PLAIT_AUTO },
	[PLAIT_TTOS] = { "ttos", PLAIT_TTOS },
	[PLAIT_TTOM] = { "ttom", PLAIT_TTOM },
	{}
};

static const struct fs_parameter_spec parameters[] = {
	fsparam_u32("fd", OPTION_FD),
	fsparam_u32("mc", OPTION_MC),
	fsparam_enum("policy", OPTION_POLICY, plait_policies),
	fsparam_u32("timeout_ms", OPTION_TIMEOUT),
	fsparam_flag("encrypt", OPTION_ENCRYPT),
	{}
};

static struct kmem_cache *inode_cache;

static struct inode *plait_alloc_inode(struct super_block *sb)
{
	struct plait_inode *pi = alloc_inode_sb(sb, inode_cache, GFP_KERNEL);

	if (!pi)
		return NULL;
	memset_after(pi, 0, vfs);
	init_waitqueue_head(&pi->wait);
	spin_lock_init(&pi->lock);
	mutex_init(&pi->refreshing);
	INIT_LIST_HEAD(&pi->uncommitted);
	INIT_LIST_HEAD(&pi->reads);
	INIT_LIST_HEAD(&pi->writes);
	return &pi->vfs;
}

static void plait_free_inode(struct inode *inode)
{
	if (S_ISLNK(inode->i_mode))
		kfree(inode->i_link);
	kfree(plait_inode(inode)->routes);
	kmem_cache_free(inode_cache, plait_inode(inode));
}

/* Eviction would wait for a removed file's I/Os, and could not be killed. Reclaim gets it later. */
static int plait_drop_inode(struct inode *inode)
{
	struct plait_inode *pi = plait_inode(inode);

	return generic_drop_inode(inode) && list_empty(&pi->reads) && list_empty(&pi->writes);
}

static void plait_evict_inode(struct inode *inode)
{
	truncate_inode_pages_final(inode->i_mapping);
	plait_wait_idle(inode);
	clear_inode(inode);
	kvfree(plait_inode(inode)->locks);
}

static int plait_statfs(struct dentry *dentry, struct kstatfs *stat)
{
	struct plait_call call = { .up.op = PLAIT_OP_STATFS };
	struct plait_usage usage;
	int err = plait_call_into(dentry->d_sb->s_fs_info, &call, &usage, sizeof(usage));

	if (err)
		return err;
	stat->f_type = PLAIT_MAGIC;
	stat->f_namelen = PLAIT_MAX_NAME;
	stat->f_bsize = PLAIT_BLOCK_SIZE;
	stat->f_blocks = usage.total_bytes / PLAIT_BLOCK_SIZE;
	stat->f_bfree = usage.free_bytes / PLAIT_BLOCK_SIZE;
	stat->f_bavail = usage.available_bytes / PLAIT_BLOCK_SIZE;
	stat->f_files = usage.files;
	stat->f_ffree = usage.free_files;
	return 0;
}

static int plait_sync_fs(struct super_block *sb, int wait)
{
	return wait ? plait_commit_all(sb->s_fs_info) : 0;
}

static void plait_umount_begin(struct super_block *sb)
{
	plait_mount_abort(sb->s_fs_info);
}

static int plait_show_options(struct seq_file *out, struct dentry *root)
{
	struct plait_mount *mount = root->d_sb->s_fs_info;

	seq_printf(out, ",mc=%u,policy=%s", mount->strands, plait_policies[mount->policy].name);
	if (mount->timeout)
		seq_printf(out, ",timeout_ms=%u", jiffies_to_msecs(mount->timeout));
	if (mount->encrypt)
		seq_puts(out, ",encrypt");
	return 0;
}

static const struct super_operations super_ops = {
	.alloc_inode	= plait_alloc_inode,
	.free_inode	= plait_free_inode,
	.drop_inode	= plait_drop_inode,
	.evict_inode	= plait_evict_inode,
	.statfs		= plait_statfs,
	.sync_fs	= plait_sync_fs,
	.umount_begin	= plait_umount_begin,
	.show_options	= plait_show_options,
};

/* The daemon is inside mount(2), so the root's attributes wait until they are first needed. */
static int fill_super(struct super_block *sb, struct fs_context *context)
{
	struct plait_options *options = context->fs_private;
	struct plait_attr attr = { .mode = S_IFDIR, .links = 2 };
	struct plait_stamp stamp = {};
	struct inode *root;
	int err;

	err = plait_mount_start(options->mount, options->strands, options->policy,
				options->timeout);
	if (err)
		return err;
	options->mount->encrypt = options->encrypt;
	attr.inode = options->mount->root;
	sb->s_fs_info = options->mount;
	options->mount = NULL;

	sb->s_magic = PLAIT_MAGIC;
	sb->s_op = &super_ops;
	sb->s_d_op = &plait_dentry_ops;
	sb->s_xattr = plait_xattr_handlers;
	sb->s_flags |= SB_POSIXACL;
	sb->s_maxbytes = MAX_LFS_FILESIZE;
	sb->s_blocksize = PAGE_SIZE;
	sb->s_blocksize_bits = PAGE_SHIFT;
	sb->s_time_gran = 1;
	err = super_setup_bdi_name(sb, "%u:%u", MAJOR(sb->s_dev), MINOR(sb->s_dev));
	if (err)
		return err;
	sb->s_bdi->ra_pages = PLAIT_READ_AHEAD / PAGE_SIZE;
	sb->s_bdi->io_pages = PLAIT_READ_AHEAD / PAGE_SIZE;

	root = plait_iget(sb, &attr, &stamp);
	if (IS_ERR(root))
		return PTR_ERR(root);
	sb->s_root = d_make_root(root);
	if (!sb->s_root)
		return -ENOMEM;
	plait_mount_publish(sb);
	return 0;
}

static int plait_get_tree(struct fs_context *context)
{
	struct plait_options *options = context->fs_private;

	if (!options->mount)
		return invalfc(context, "no daemon: mount with mount.plait or `plait mount`");
	return get_tree_nodev(context, fill_super);
}

static int plait_parse_param(struct fs_context *context, struct fs_parameter *parameter)
{
	struct plait_options *options = context->fs_private;
	struct fs_parse_result result;
	int option = fs_parse(context, parameters, parameter, &result);

	switch (option) {
	case OPTION_FD:
		if (options->mount)
			return invalfc(context, "fd is given twice");
		options->mount = plait_device_mount(result.uint_32);
		return options->mount ? 0 : invalfc(context, "fd is not of /dev/plait");
	case OPTION_MC:
		if (result.uint_32 < 1 || result.uint_32 > PLAIT_MAX_STRANDS)
			return invalfc(context, "mc must be from 1 to %d", PLAIT_MAX_STRANDS);
		options->strands = result.uint_32;
		return 0;
	case OPTION_POLICY:
		options->policy = result.uint_32;
		return 0;
	case OPTION_TIMEOUT:
		options->timeout = msecs_to_jiffies(result.uint_32);
		return 0;
	case OPTION_ENCRYPT:
		options->encrypt = true;
		return 0;
	}
	return option;
}

static int plait_reconfigure(struct fs_context *context)
{
	struct plait_mount *mount = context->root->d_sb->s_fs_info;
	struct plait_options *options = context->fs_private;

	if (options->mount || options->strands != mount->strands ||
	    options->policy != mount->policy || options->timeout != mount->timeout ||
	    options->encrypt > mount->encrypt)
		return invalfc(context, "fd, mc, policy, timeout_ms and encrypt cannot change");
	return sync_filesystem(context->root->d_sb);
}

static void plait_free_context(struct fs_context *context)
{
	struct plait_options *options = context->fs_private;

	if (options->mount)
		plait_mount_put(options->mount);
	kfree(options);
}

static const struct fs_context_operations context_ops = {
	.parse_param	= plait_parse_param,
	.get_tree	= plait_get_tree,
	.reconfigure	= plait_reconfigure,
	.free		= plait_free_context,
};

static int plait_init_context(struct fs_context *context)
{
	struct plait_mount *mounted = context->root ? context->root->d_sb->s_fs_info : NULL;
	struct plait_options *options = kzalloc(sizeof(*options), GFP_KERNEL);

	if (!options)
		return -ENOMEM;
	options->strands = mounted ? mounted->strands : 1;
	options->policy = mounted ? mounted->policy : PLAIT_AUTO;
	options->timeout = mounted ? mounted->timeout : 0;
	context->fs_private = options;
	context->ops = &context_ops;
	return 0;
}

static void plait_kill_sb(struct super_block *sb)
{
	struct plait_mount *mount = sb->s_fs_info;

	if (sb->s_root)
		plait_mount_quiesce(sb);
	else if (mount)
		plait_mount_abort(mount);
	kill_anon_super(sb);
	if (mount) {
		WRITE_ONCE(mount->unmounted, true);
		wake_up_all(&mount->readers);
		plait_mount_put(mount);
	}
}

static struct file_system_type plait_type = {
	.owner			= THIS_MODULE,
	.name			= "plait",
	.init_fs_context	= plait_init_context,
	.parameters		= parameters,
	.kill_sb		= plait_kill_sb,
};

static void construct_inode(void *object)
{
	inode_init_once(&((struct plait_inode *)object)->vfs);
}

static int __init plait_init(void)
{
	int err;

	inode_cache = kmem_cache_create("plait_inode", sizeof(struct plait_inode), 0,
					SLAB_RECLAIM_ACCOUNT | SLAB_ACCOUNT, construct_inode);
	if (!inode_cache)
		return -ENOMEM;
	err = register_filesystem(&plait_type);
	if (err)
		goto destroy_cache;
	err = plait_stack_init();
	if (err)
		goto unregister_type;
	err = misc_register(&plait_device);
	if (err)
		goto exit_stack;
	return 0;

exit_stack:
	plait_stack_exit();
unregister_type:
	unregister_filesystem(&plait_type);
destroy_cache:
	kmem_cache_destroy(inode_cache);
	return err;
}

static void __exit plait_exit(void)
{
	misc_deregister(&plait_device);
	plait_stack_exit();
	unregister_filesystem(&plait_type);
	rcu_barrier(); /* inodes are freed after a grace period */
	kmem_cache_destroy(inode_cache);
}

module_init(plait_init);
module_exit(plait_exit);
MODULE_ALIAS_FS("plait");
MODULE_DESCRIPTION("The Plait parallel file system");
MODULE_LICENSE("GPL");
