// SPDX-License-Identifier: GPL-2.0
/* Extended attributes, and the POSIX ACLs that are kept in them. The daemon caches the values. */

#include <linux/fs.h>
#include <linux/posix_acl_xattr.h>
#include <linux/slab.h>
#include <linux/xattr.h>

#include "inode.h"

/* Spares the upcall that each write would make, to look for file capabilities. */
static bool bare(struct inode *inode)
{
	return plait_known(inode) && READ_ONCE(plait_inode(inode)->bare);
}

static void address(struct plait_call *call, enum plait_op op, struct inode *inode,
		    const char *name)
{
	struct qstr text = QSTR_INIT(name, strlen(name));

	plait_address(call, op, inode, &text);
}

static int fetch(struct inode *inode, const char *name, struct plait_call *call)
{
	int err;

	if (bare(inode))
		return -ENODATA;
	address(call, PLAIT_OP_GETXATTR, inode, name);
	err = plait_call(plait_mount(inode), call);
	return err == -ESTALE && !inode->i_nlink ? -ENODATA : err;
}

/* Copies a reply out and frees it, or only says how long it is. */
static int hand_out(struct plait_call *call, void *buffer, size_t size)
{
	int result = size && call->body_size > size ? -ERANGE : call->body_size;

	if (size && result > 0)
		memcpy(buffer, call->body, result);
	kvfree(call->body);
	return result;
}

static int get_xattr(const struct xattr_handler *handler, struct dentry *dentry,
		     struct inode *inode, const char *name, void *buffer, size_t size)
{
	struct plait_call call = {};

	return fetch(inode, xattr_full_name(handler, name), &call) ?: hand_out(&call, buffer, size);
}

ssize_t plait_listxattr(struct dentry *dentry, char *list, size_t size)
{
	struct inode *inode = d_inode(dentry);
	struct plait_call call = {
		.up = { .op = PLAIT_OP_LISTXATTR, .inode = plait_inode(inode)->number },
	};

	if (bare(inode))
		return 0;
	if (ns_capable_noaudit(&init_user_ns, CAP_SYS_ADMIN))
		call.up.flags = PLAIT_LIST_TRUSTED;
	return plait_call(plait_mount(inode), &call) ?: hand_out(&call, list, size);
}

static int store(struct inode *inode, const char *name, const void *value, size_t size,
		 struct plait_call *call)
{
	address(call, PLAIT_OP_SETXATTR, inode, name);
	call->up.flags |= value ? 0 : PLAIT_XATTR_REMOVE;
	call->up.text_size = value ? size : 0;
	call->text = value;
	return plait_change(inode, call);
}

static int set_xattr(const struct xattr_handler *handler, struct plait_idmap *idmap,
		     struct dentry *dentry, struct inode *inode, const char *name,
		     const void *value, size_t size, int flags)
{
	struct plait_call call = { .up.mode = flags };

	return store(inode, xattr_full_name(handler, name), value, size, &call);
}

static const struct xattr_handler user_handler = {
	.prefix = XATTR_USER_PREFIX, .get = get_xattr, .set = set_xattr,
};

static const struct xattr_handler trusted_handler = {
	.prefix = XATTR_TRUSTED_PREFIX, .get = get_xattr, .set = set_xattr,
};

static const struct xattr_handler security_handler = {
	.prefix = XATTR_SECURITY_PREFIX, .get = get_xattr, .set = set_xattr,
};

const struct xattr_handler *plait_xattr_handlers[] = {
	&user_handler, &trusted_handler, &security_handler, PLAIT_ACL_HANDLERS, NULL
};

static const char *acl_name(int type)
{
	return type == ACL_TYPE_ACCESS ? XATTR_NAME_POSIX_ACL_ACCESS : XATTR_NAME_POSIX_ACL_DEFAULT;
}

struct posix_acl *plait_get_acl(struct inode *inode, int type, bool rcu)
{
	struct plait_call call = {};
	struct posix_acl *acl;
	int err;

	if (rcu)
		return ERR_PTR(-ECHILD);
	err = fetch(inode, acl_name(type), &call);
	if (err)
		acl = err == -ENODATA ? NULL : ERR_PTR(err);
	else
		acl = posix_acl_from_xattr(&init_user_ns, call.body, call.body_size);
	kvfree(call.body);
	/* The VFS caches the result, unless it is told to forget meanwhile. */
	if (!plait_known(inode))
		forget_cached_acl(inode, type);
	return acl;
}

int plait_set_acl(struct plait_idmap *idmap, struct plait_acl_subject *subject,
		  struct posix_acl *acl, int type)
{
	size_t size = acl ? posix_acl_xattr_size(acl->a_count) : 0;
	struct inode *inode = plait_acl_inode(subject);
	struct plait_call call = {};
	void *value = NULL;
	int err = plait_know(inode);

	if (err)
		return err;
	if (!inode_owner_or_capable(idmap, inode))
		return -EPERM;
	if (!in_group_p(inode->i_gid) && !capable_wrt_inode_uidgid(idmap, inode, CAP_FSETID))
		call.up.flags = PLAIT_XATTR_DROP_SGID;
	if (acl) {
		value = kvmalloc(size, GFP_KERNEL);
		err = value ? posix_acl_to_xattr(&init_user_ns, acl, value, size) : -ENOMEM;
	}
	if (err >= 0)
		err = store(inode, acl_name(type), value, size, &call);
	kvfree(value);
	return err;
}
