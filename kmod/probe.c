// SPDX-License-Identifier: GPL-2.0
/* Compile tests, which Kbuild tries one at a time. This file is no part of the module. */

#include <linux/fs.h>
#include <linux/posix_acl.h>
#include <linux/writeback.h>
#include <net/sock.h>

#if defined(PROBE_FILELOCK_HEADER) || defined(PROBE_FILE_LOCK_CORE)
#include <linux/filelock.h>
#endif

#if defined(PROBE_BACKING_FILE)
#include <linux/backing-file.h>
#endif

static inline void probe(struct inode *inode, struct sock *sk, writepage_t writepage)
{
#ifdef PROBE_MNT_IDMAP
	generic_permission(&nop_mnt_idmap, inode, 0);
#endif
#ifdef PROBE_FILLATTR_MASK
	generic_fillattr(NULL, 0, inode, NULL);
#endif
#ifdef PROBE_TIME_SETTERS
	inode_set_mtime_to_ts(inode, inode_set_ctime_current(inode));
#endif
#ifdef PROBE_FILEMAP_SPLICE_READ
	filemap_splice_read(NULL, NULL, NULL, 0, 0);
#endif
#ifdef PROBE_WRITEPAGE_FOLIO
	writepage((struct folio *)NULL, NULL, NULL);
#endif
#ifdef PROBE_GET_INODE_ACL
	get_inode_acl(inode, 0);
#endif
#ifdef PROBE_FILELOCK_HEADER
	locks_init_lock(NULL);
#endif
#ifdef PROBE_FILE_LOCK_CORE
	((struct file_lock *)inode)->c.flc_type = 0;
#endif
#ifdef PROBE_BACKING_FILE
	backing_file_open((struct file *)NULL, 0, NULL, NULL);
#endif
#ifdef PROBE_SK_USE_TASK_FRAG
	sk->sk_use_task_frag = false;
#endif
}
