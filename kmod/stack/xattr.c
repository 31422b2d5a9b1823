// SPDX-License-Identifier: GPL-2.0
/* Extended attributes and ACLs, which go through the names mount. */

#include <linux/fs.h>
#include <linux/xattr.h>

#include "stack.h"

static int finish(struct dentry *dentry, struct dentry *lower, int result)
{
	result = plait_lower_result(dentry->d_sb->s_fs_info, lower, result);
	dput(lower);
	return result;
}

static int finish_change(struct dentry *dentry, struct dentry *lower, int result)
{
	struct inode *inode = d_inode(dentry);

	plait_outdate(inode, &plait_upper(inode)->attributes,
		      plait_lower_index(plait_stack(inode), lower));
	plait_mirror(inode, d_inode(lower));
	return finish(dentry, lower, result);
}

static int get(const struct xattr_handler *handler, struct dentry *dentry, struct inode *inode,
	       const char *name, void *value, size_t size)
{
	struct dentry *lower;

	/* A security module asks before the dentry has its inode. */
	if (d_really_is_negative(dentry))
		return -ENODATA;
	lower = plait_named(dentry);
	if (IS_ERR(lower))
		return PTR_ERR(lower);
	return finish(dentry, lower, __vfs_getxattr(lower, d_inode(lower), name, value, size));
}

static int set(const struct xattr_handler *handler, struct plait_idmap *idmap,
	       struct dentry *dentry, struct inode *inode, const char *name, const void *value,
	       size_t size, int flags)
{
	struct dentry *lower = plait_named(dentry);
	int err;

	if (IS_ERR(lower))
		return PTR_ERR(lower);
	if (value) {
		err = vfs_setxattr(idmap, lower, name, value, size, flags);
	} else { /* which a write does too, without the right to */
		inode_lock(d_inode(lower));
		err = __vfs_removexattr(idmap, lower, name);
		inode_unlock(d_inode(lower));
	}
	if (!err && str_has_prefix(name, XATTR_SYSTEM_PREFIX)) /* where ACLs are kept */
		plait_access_changed(dentry);
	return finish_change(dentry, lower, err);
}

static const struct xattr_handler any_name = { .prefix = "", .get = get, .set = set };

const struct xattr_handler *plait_stack_xattr_handlers[] = { &any_name, NULL };

ssize_t plait_stack_listxattr(struct dentry *dentry, char *list, size_t size)
{
	struct dentry *lower = plait_named(dentry);

	if (IS_ERR(lower))
		return PTR_ERR(lower);
	return finish(dentry, lower, vfs_listxattr(lower, list, size));
}

#ifdef HAVE_GET_INODE_ACL
static const char *acl_name(int type)
{
	return type == ACL_TYPE_ACCESS ? XATTR_NAME_POSIX_ACL_ACCESS : XATTR_NAME_POSIX_ACL_DEFAULT;
}

struct posix_acl *plait_stack_get_acl(struct plait_idmap *idmap, struct dentry *dentry, int type)
{
	struct dentry *lower = plait_named(dentry);
	struct posix_acl *acl;
	int err;

	if (IS_ERR(lower))
		return ERR_CAST(lower);
	acl = vfs_get_acl(idmap, lower, acl_name(type));
	err = finish(dentry, lower, PTR_ERR_OR_ZERO(acl));
	return err ? ERR_PTR(err) : acl;
}

int plait_stack_set_acl(struct plait_idmap *idmap, struct dentry *dentry, struct posix_acl *acl,
			int type)
{
	struct dentry *lower = plait_named(dentry);
	int err;

	if (IS_ERR(lower))
		return PTR_ERR(lower);
	err = acl ? vfs_set_acl(idmap, lower, acl_name(type), acl) :
		    vfs_remove_acl(idmap, lower, acl_name(type));
	if (!err)
		plait_access_changed(dentry);
	return finish_change(dentry, lower, err);
}
#endif
