/* SPDX-License-Identifier: GPL-2.0 */
/* All that differs between kernels. The HAVE_ macros come from the compile tests in probe.c. */
#ifndef PLAIT_COMPAT_H
#define PLAIT_COMPAT_H

#include <linux/fs.h>
#include <linux/pagemap.h>
#include <linux/posix_acl.h>
#include <net/sock.h>

#include "features.h"

#ifdef HAVE_FILELOCK_HEADER
#include <linux/filelock.h>
#endif

#ifdef HAVE_MNT_IDMAP
#define plait_idmap mnt_idmap
#else
#define plait_idmap user_namespace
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
#define PLAIT_SPLICE_READS false
#else
#define plait_splice_from_cache generic_file_splice_read
#define PLAIT_SPLICE_READS true
#endif

/* Older kernels reach ACLs through handlers of extended attributes, and set them on an inode. */
#ifdef HAVE_GET_INODE_ACL
#define plait_get_acl_op get_inode_acl
#define plait_acl_subject dentry
#define plait_acl_inode(subject) d_inode(subject)
#define PLAIT_ACL_HANDLERS NULL
#else
#define plait_get_acl_op get_acl
#define plait_acl_subject inode
#define plait_acl_inode(subject) (subject)
#define PLAIT_ACL_HANDLERS &posix_acl_access_xattr_handler, &posix_acl_default_xattr_handler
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

/* A kernel without the flag infers it from sk_allocation. */
static inline void plait_avoid_task_frag(struct sock *sk)
{
#ifdef HAVE_SK_USE_TASK_FRAG
	sk->sk_use_task_frag = false;
#endif
}

#endif
