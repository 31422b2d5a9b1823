// SPDX-License-Identifier: GPL-2.0
/* Direct I/O, between the caller's pages and the sockets. It asks for no alignment. */

#include <linux/slab.h>
#include <linux/uio.h>

#include "io.h"

#define PAGES_AT_ONCE 16

static bool of_file(struct page *page)
{
	struct folio *folio = page_folio(page);

	return !folio_test_anon(folio) && !folio_test_swapbacked(folio) &&
	       !folio_test_hugetlb(folio);
}

/* Holds as much of a program's buffer as can be reached. The kernel's own needs no holding. */
int plait_pin(struct plait_pinned *pinned, struct iov_iter *iter)
{
	struct page *pages[PAGES_AT_ONCE];
	unsigned int i, room;
	size_t offset, total = 0;
	ssize_t left = 0;

	*pinned = (struct plait_pinned){ .source = iter, .iter = iter, .pages = pinned->few };
	if (!user_backed_iter(iter))
		return 0;
	room = iov_iter_npages(iter, INT_MAX);
	if (room > ARRAY_SIZE(pinned->few))
		pinned->pages = kvmalloc_array(room, sizeof(*pinned->pages), GFP_KERNEL);
	if (!pinned->pages)
		return -ENOMEM;
	while (iov_iter_count(iter) && pinned->count < room) {
		left = iov_iter_get_pages2(iter, pages, LONG_MAX,
					   min_t(unsigned int, PAGES_AT_ONCE, room - pinned->count),
					   &offset);
		if (left <= 0)
			break;
		total += left;
		for (i = 0; left; i++, offset = 0) {
			size_t length = min_t(size_t, left, PAGE_SIZE - offset);

			pinned->pages[pinned->count++] = (struct bio_vec){
				.bv_page = pages[i], .bv_offset = offset, .bv_len = length,
			};
			pinned->of_files |= iov_iter_rw(iter) == READ && of_file(pages[i]);
			left -= length;
		}
	}
	iov_iter_revert(iter, total);
	/* A bad address further on only makes the call short. */
	if (!total) {
		plait_unpin(pinned, 0);
		return left ?: -EFAULT;
	}
	pinned->iter = &pinned->over_pages;
	iov_iter_bvec(pinned->iter, iov_iter_rw(iter), pinned->pages, pinned->count, total);
	return 0;
}

/* Stores what was read once more, through the mapping, which may have other pages by now. */
static ssize_t store_again(struct plait_pinned *pinned, size_t moved)
{
	struct bio_vec *part = pinned->pages;
	size_t left, length;

	for (left = moved; left; left -= length, part++) {
		length = min_t(size_t, left, part->bv_len);
		if (length > copy_page_to_iter(part->bv_page, part->bv_offset, length,
					       pinned->source))
			return -EFAULT;
	}
	return moved;
}

/* Returns the call's result. The I/Os hold their own references. */
ssize_t plait_unpin(struct plait_pinned *pinned, ssize_t moved)
{
	unsigned int i;

	if (pinned->of_files && moved > 0)
		moved = store_again(pinned, moved);
	else if (pinned->count && moved > 0)
		iov_iter_advance(pinned->source, moved);
	for (i = 0; i < pinned->count; i++)
		put_page(pinned->pages[i].bv_page);
	if (pinned->pages != pinned->few)
		kvfree(pinned->pages);
	return moved;
}

/* Fills an I/O with the caller's next pages. */
static int take_pages(struct plait_io *io, struct iov_iter *iter)
{
	struct page *pages[PAGES_AT_ONCE];

	while (iov_iter_count(iter) && plait_io_room(io)) {
		unsigned int i, most = min_t(unsigned int, PAGES_AT_ONCE, io->capacity - io->count);
		size_t offset;
		ssize_t left = iov_iter_get_pages2(iter, pages, plait_io_room(io), most, &offset);

		if (left <= 0)
			return left ?: -EFAULT;
		for (i = 0; left; i++, offset = 0) {
			size_t length = min_t(size_t, left, PAGE_SIZE - offset);

			plait_io_add(io, pages[i], offset, length);
			left -= length;
		}
	}
	return 0;
}

static void write_done(struct plait_io *io)
{
	if (io->length && !io->error)
		plait_extend(io->inode, io->pos + io->length);
}

/* Sends all of a call's requests, under a use of the lease, and waits for none. */
struct plait_batch *plait_direct_start(struct kiocb *iocb, struct plait_pinned *pinned)
{
	struct iov_iter *iter = pinned->iter;
	struct inode *inode = file_inode(iocb->ki_filp);
	loff_t last = iocb->ki_pos + iov_iter_count(iter) - 1;
	bool writing = iov_iter_rw(iter) == WRITE;
	struct plait_batch *batch;
	int err = 0;

	if (filemap_range_needs_writeback(inode->i_mapping, iocb->ki_pos, last))
		err = plait_write_back(inode, iocb->ki_pos, last);
	if (err)
		return ERR_PTR(err);
	batch = plait_batch_new(inode);
	if (!batch)
		return ERR_PTR(-ENOMEM);
	batch->pos = iocb->ki_pos;
	batch->wrote = writing;
	batch->filled_user_pages = !writing && pinned->count && !pinned->of_files;

	while (!err && iov_iter_count(iter)) {
		unsigned int pages = iov_iter_npages(iter, PLAIT_IO_PAGES + 1) ?: 1;
		struct plait_io *io = plait_io_new(inode, iocb->ki_filp->private_data,
						   writing ? PLAIT_WIRE_WRITE : PLAIT_WIRE_READ,
						   batch->pos + batch->length, pages);

		io->done = writing ? write_done : NULL;
		err = take_pages(io, iter);
		plait_batch_submit(batch, io);
	}
	if (!batch->length)
		batch->error = err;
	return batch;
}

/* Returns the result of the call, or -EIOCBQUEUED if it is to come later. */
ssize_t plait_direct_finish(struct plait_batch *batch, struct kiocb *iocb,
			    struct plait_pinned *pinned)
{
	struct iov_iter *iter = pinned->iter;
	size_t length;
	int err;

	if (IS_ERR(batch))
		return PTR_ERR(batch);
	/* The next append needs the size that this one leaves. */
	if (!is_sync_kiocb(iocb) && iocb->ki_flags & IOCB_DIRECT && !pinned->of_files &&
	    !(batch->wrote && iocb->ki_flags & IOCB_APPEND)) {
		plait_batch_detach(batch, iocb);
		return -EIOCBQUEUED;
	}
	length = batch->length;
	err = plait_batch_wait(batch);
	if (plait_gave_up(err) && iov_iter_rw(iter) == WRITE)
		plait_abandon_writes(file_inode(iocb->ki_filp));
	if (err) {
		iov_iter_revert(iter, length);
		return err;
	}
	iocb->ki_pos += length;
	return length;
}
