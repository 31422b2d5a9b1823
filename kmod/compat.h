/* SPDX-License-Identifier: GPL-2.0 */
/* All that differs between kernels. The HAVE_ macros come from the compile tests in probe.c. */
#ifndef PLAIT_COMPAT_H
#define PLAIT_COMPAT_H

#include <linux/fs.h>
#include <linux/pagemap.h>
#include <linux/posix_acl.h>
#include <net/sock.h>

#include "features.h"

#ifdef HAVE_BACKING_FILE
#include <linux/backing-file.h>
#endif

#ifdef HAVE_FILELOCK_HEADER
#include <linux/filelock.h>
#endif

#ifdef HAVE_MNT_IDMAP
#define plait_idmap mnt_idmap
#define plait_no_idmap (&nop_mnt_idmap)
#define PLAIT_RENAME_IDMAPS .old_mnt_idmap = plait_no_idmap, .new_mnt_idmap = plait_no_idmap
#else
#define plait_idmap user_namespace
#define plait_no_idmap (&init_user_ns)
#define PLAIT_RENAME_IDMAPS .old_mnt_userns = plait_no_idmap, .new_mnt_userns = plait_no_idmap
#endif

#ifdef HAVE_FILLATTR_MASK
#define plait_fillattr(idmap, inode, stat) generic_fillattr(idmap, STATX_BASIC_STATS, inode, stat)
#else
#define plait_fillattr generic_fillattr
#endif

#ifdef HAVE_TIME_SETTERS
#define plait_set_atime inode_set_atime_to_ts
#define plait_set_mtime inode_set_mtime_to_ts
#define plait_set_ctime inode_set_ctime_to_ts
#else
#define plait_set_atime(inode, time) ((inode)->i_atime = (time))
#define plait_set_mtime(inode, time) ((inode)->i_mtime = (time))
#define plait_set_ctime(inode, time) ((inode)->i_ctime = (time))
#endif

/* The older function goes through read_iter. */
#ifdef HAVE_FILEMAP_SPLICE_READ
#define plait_splice_from_cache filemap_splice_read
#define plait_splice_by_reading copy_splice_read
#define PLAIT_SPLICE_READS false
#else
#define plait_splice_from_cache generic_file_splice_read
#define plait_splice_by_reading generic_file_splice_read
#define PLAIT_SPLICE_READS true
#endif

/* Older kernels reach ACLs through handlers of extended attributes, and set them on an inode. */
#ifdef HAVE_GET_INODE_ACL
#define plait_get_acl_op get_inode_acl
#define plait_acl_subject dentry
#define plait_acl_inode(subject) d_inode(subject)
#define PLAIT_ACL_HANDLERS NULL
#define PLAIT_STACK_ACL_OPS .get_acl = plait_stack_get_acl, .set_acl = plait_stack_set_acl,
#else
#define plait_get_acl_op get_acl
#define plait_acl_subject inode
#define plait_acl_inode(subject) (subject)
#define PLAIT_ACL_HANDLERS &posix_acl_access_xattr_handler, &posix_acl_default_xattr_handler
#define PLAIT_STACK_ACL_OPS /* they pass as extended attributes */
#endif

#ifdef HAVE_FILE_LOCK_CORE
#define plait_fl(lock, field) ((lock)->c.flc_##field)
#else
#define plait_fl(lock, field) ((lock)->fl_##field)
#endif

/* What write_cache_pages() hands to its callback. */
#ifdef HAVE_WRITEPAGE_FOLIO
#define plait_writeback_unit folio
#define plait_writeback_folio(unit) (unit)
#else
#define plait_writeback_unit page
#define plait_writeback_folio(unit) page_folio(unit)
#endif

/* With the helper, /proc/PID/maps shows the upper file's path. */
static inline struct file *plait_open_lower(struct file *upper, const struct path *path, int flags)
{
#ifdef HAVE_BACKING_FILE
	return backing_file_open(upper, flags, path, upper->f_cred);
#else
	return dentry_open(path, flags, upper->f_cred);
#endif
}

/* A kernel without the flag infers it from sk_allocation. */
static inline void plait_avoid_task_frag(struct sock *sk)
{
#ifdef HAVE_SK_USE_TASK_FRAG
	sk->sk_use_task_frag = false;
#endif
}

#endif
