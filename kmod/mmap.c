// SPDX-License-Identifier: GPL-2.0
/* Mappings. A store dirties its whole page, as nothing tells which bytes it changed. */

#include <linux/mm.h>

#include "io.h"

static vm_fault_t make_writable(struct file *file, struct folio *folio)
{
	struct inode *inode = file_inode(file);

	if (plait_wait_abandoned(inode) || folio_lock_killable(folio))
		return VM_FAULT_SIGBUS;
	if (folio->mapping != inode->i_mapping) {
		folio_unlock(folio);
		return VM_FAULT_NOPAGE;
	}
	if (folio_pos(folio) >= i_size_read(inode) || plait_prepare_dirty(folio, 0, PAGE_SIZE)) {
		folio_unlock(folio);
		return VM_FAULT_SIGBUS;
	}
	plait_mark_dirty(file, folio, 0, PAGE_SIZE);
	plait_touch(inode);
	return VM_FAULT_LOCKED;
}

static vm_fault_t plait_page_mkwrite(struct vm_fault *fault)
{
	struct file *file = fault->vma->vm_file;
	struct inode *inode = file_inode(file);
	vm_fault_t result;

	sb_start_pagefault(inode->i_sb);
	filemap_invalidate_lock_shared(inode->i_mapping);
	result = make_writable(file, page_folio(fault->page));
	filemap_invalidate_unlock_shared(inode->i_mapping);
	sb_end_pagefault(inode->i_sb);
	return result;
}

/* Other clients see a mapping's stores once it is unmapped. */
static void plait_vma_close(struct vm_area_struct *vma)
{
	if (vma->vm_flags & VM_SHARED)
		plait_settle(file_inode(vma->vm_file));
}

static const struct vm_operations_struct mapping_ops = {
	.fault		= filemap_fault,
	.map_pages	= filemap_map_pages,
	.page_mkwrite	= plait_page_mkwrite,
	.close		= plait_vma_close,
};

int plait_mmap(struct file *file, struct vm_area_struct *vma)
{
	vma->vm_ops = &mapping_ops;
	return 0;
}
