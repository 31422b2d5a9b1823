// SPDX-License-Identifier: GPL-2.0
/* Mappings. A store dirties its whole page, as nothing tells which bytes it changed. */

#include <linux/file.h>
#include <linux/mm.h>

#include "io.h"

static vm_fault_t make_writable(struct file *file, struct folio *folio)
{
	struct inode *inode = file_inode(file);

	if (folio_lock_killable(folio))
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
	plait_note_write(inode, folio_pos(folio), PAGE_SIZE);
	return VM_FAULT_LOCKED;
}

static vm_fault_t plait_page_mkwrite(struct vm_fault *fault)
{
	struct file *file = fault->vma->vm_file;
	struct inode *inode = file_inode(file);
	vm_fault_t result;

	if (plait_wait_abandoned(inode) || plait_use_file(file, PLAIT_NEED_ALONE) < 0)
		return VM_FAULT_SIGBUS;
	result = make_writable(file, page_folio(fault->page));
	plait_use_end(inode);
	return result;
}

/* The folio stays locked until it is mapped, so a recall that comes after the use finds it. */
static vm_fault_t plait_fault(struct vm_fault *fault)
{
	bool stores = fault->flags & FAULT_FLAG_WRITE && fault->vma->vm_flags & VM_SHARED;
	struct file *file = fault->vma->vm_file;
	vm_fault_t result;

	if (plait_use_file(file, stores ? PLAIT_NEED_ALONE : PLAIT_NEED_READ) < 0)
		return VM_FAULT_SIGBUS;
	get_file(file); /* the fault may let go of the mapping */
	result = filemap_fault(fault);
	/* A lapse during the wait has unmapped the others already. */
	if (result & VM_FAULT_LOCKED && !plait_live(plait_mount(file_inode(file)))) {
		unlock_page(fault->page);
		put_page(fault->page);
		result = VM_FAULT_NOPAGE;
	}
	plait_use_end(file_inode(file));
	fput(file);
	return result;
}

static vm_fault_t plait_map_pages(struct vm_fault *fault, pgoff_t first, pgoff_t last)
{
	struct file *file = fault->vma->vm_file;
	struct inode *inode = file_inode(file);

	if (!plait_live(plait_mount(inode)) || plait_evicted(file) ||
	    !plait_caches(READ_ONCE(plait_inode(inode)->lease)))
		return 0;
	return filemap_map_pages(fault, first, last);
}

/* The last close may have come before, and nothing else would write the stores back soon. */
static void plait_vma_close(struct vm_area_struct *vma)
{
	if (vma->vm_flags & VM_SHARED)
		plait_settle(file_inode(vma->vm_file));
}

static const struct vm_operations_struct mapping_ops = {
	.fault		= plait_fault,
	.map_pages	= plait_map_pages,
	.page_mkwrite	= plait_page_mkwrite,
	.close		= plait_vma_close,
};

int plait_mmap(struct file *file, struct vm_area_struct *vma)
{
	vma->vm_ops = &mapping_ops;
	return 0;
}
