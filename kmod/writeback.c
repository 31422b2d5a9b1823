// SPDX-License-Identifier: GPL-2.0
/*
 * Dirty folios. Each records one range of bytes and the handle that wrote them, and only that range
 * is written back, on that handle's strands. So clients that share a page keep each other's bytes.
 * A folio is one page, and does not change while it is under writeback.
 */

#include <linux/slab.h>
#include <linux/writeback.h>

#include "io.h"

/* A folio's private data, guarded by its lock. */
struct plait_dirty {
	struct plait_handle *handle;
	size_t from;
	size_t to;
};

static struct plait_dirty *detach_dirty(struct folio *folio)
{
	struct plait_dirty *dirty = folio_detach_private(folio);

	if (dirty)
		atomic_long_dec(&plait_inode(folio->mapping->host)->dirty);
	return dirty;
}

static void free_dirty(struct plait_dirty *dirty)
{
	if (dirty)
		plait_handle_put(dirty->handle);
	kfree(dirty);
}

/* Waits for a locked folio, but no longer than the task's patience. */
static int await_writeback(struct folio *folio)
{
	struct inode *inode = folio->mapping->host;

	if (!folio_test_writeback(folio))
		return 0;
	return plait_waited(wait_event_killable_timeout(plait_inode(inode)->wait,
							!folio_test_writeback(folio),
							plait_patience(plait_mount(inode))));
}

/* Makes a locked folio ready to take these bytes. Dirty bytes that they do not join go first. */
int plait_prepare_dirty(struct folio *folio, size_t from, size_t to)
{
	struct plait_dirty *dirty = folio_get_private(folio);

	if (dirty && (from > dirty->to || to < dirty->from))
		return plait_launder_folio(folio);
	return await_writeback(folio);
}

void plait_mark_dirty(struct file *file, struct folio *folio, size_t from, size_t to)
{
	struct plait_dirty *dirty = folio_get_private(folio);

	if (!dirty) {
		bool whole = folio_test_dirty(folio); /* see take_dirty() */

		dirty = kmalloc(sizeof(*dirty), GFP_NOFS | __GFP_NOFAIL);
		*dirty = (struct plait_dirty){ NULL, whole ? 0 : from, whole ? PAGE_SIZE : to };
		folio_attach_private(folio, dirty);
		atomic_long_inc(&plait_inode(folio->mapping->host)->dirty);
	}
	if (dirty->handle != file->private_data) {
		plait_handle_put(dirty->handle);
		dirty->handle = plait_handle_get(file->private_data);
	}
	dirty->from = min(dirty->from, from);
	dirty->to = max(dirty->to, to);
	folio_mark_dirty(folio);
}

/* After a failure the cache holds bytes that the servers lack, and must not be believed. */
static void writeback_done(struct plait_io *io)
{
	struct plait_inode *pi = plait_inode(io->inode);
	unsigned int i;

	if (io->error) {
		mapping_set_error(io->inode->i_mapping, io->error);
		spin_lock(&pi->lock);
		pi->failures++;
		pi->failure = io->error;
		pi->gaps = true;
		spin_unlock(&pi->lock);
	}
	for (i = 0; i < io->count; i++)
		folio_end_writeback(page_folio(io->pages[i].bv_page));
}

/* Takes the record off a folio, cut to the file's size. It holds a reference to its handle. */
static struct plait_dirty take_dirty(struct folio *folio)
{
	struct plait_dirty *recorded = detach_dirty(folio);
	struct inode *inode = folio->mapping->host;
	loff_t within = clamp_t(loff_t, i_size_read(inode) - folio_pos(folio), 0, PAGE_SIZE);
	struct plait_dirty dirty = { .to = PAGE_SIZE };

	/* Without a record, it was dirtied through a reference taken from a mapping. */
	if (recorded)
		dirty = *recorded;
	else if (folio_test_uptodate(folio))
		dirty.handle = plait_handle_find_writer(inode);
	kfree(recorded);
	if (dirty.to > within) {
		folio_zero_segment(folio, within, PAGE_SIZE);
		dirty.to = within;
	}
	return dirty;
}

static bool continues(const struct plait_io *io, const struct plait_handle *handle, loff_t pos)
{
	return io->handle == handle && io->pos + io->length == pos && plait_io_room(io);
}

/* Adds a locked folio to the I/O being gathered, or submits that and begins the next. */
static void gather(struct folio *folio, struct plait_io **gathered, unsigned int capacity)
{
	struct plait_dirty dirty = take_dirty(folio);
	loff_t pos = folio_pos(folio) + dirty.from;
	struct plait_io *io = *gathered;

	if (!dirty.handle || dirty.from >= dirty.to) {
		if (!dirty.handle)
			mapping_set_error(folio->mapping, -EIO);
		/* Only this clears the mapping's dirty tag. */
		folio_start_writeback(folio);
		folio_end_writeback(folio);
		goto put_handle;
	}
	if (io && !continues(io, dirty.handle, pos)) {
		plait_io_submit(io);
		io = NULL;
	}
	if (!io) {
		io = plait_io_new(folio->mapping->host, dirty.handle, PLAIT_WIRE_WRITE, pos,
				  capacity);
		io->done = writeback_done;
		*gathered = io;
	}
	folio_start_writeback(folio);
	plait_io_add(io, &folio->page, dirty.from, dirty.to - dirty.from);
put_handle:
	plait_handle_put(dirty.handle);
}

static int gather_unit(struct plait_writeback_unit *unit, struct writeback_control *control,
		       void *gathered)
{
	struct folio *folio = plait_writeback_folio(unit);

	gather(folio, gathered, PLAIT_IO_PAGES);
	folio_unlock(folio);
	return 0;
}

int plait_writepages(struct address_space *mapping, struct writeback_control *control)
{
	struct plait_io *io = NULL;
	int err = write_cache_pages(mapping, control, gather_unit, &io);

	if (io)
		plait_io_submit(io);
	return err;
}

/* Writes a locked folio back, and waits. */
int plait_launder_folio(struct folio *folio)
{
	int err = await_writeback(folio);
	struct plait_io *io = NULL;

	if (err)
		return err;
	if (folio_clear_dirty_for_io(folio))
		gather(folio, &io, 1);
	if (io)
		plait_io_submit(io);
	return await_writeback(folio);
}

/* A range that a truncation only shortens is cut when it is written back. */
void plait_invalidate_folio(struct folio *folio, size_t offset, size_t length)
{
	if (length == folio_size(folio))
		free_dirty(detach_dirty(folio));
}

bool plait_release_folio(struct folio *folio, gfp_t gfp)
{
	return !folio_test_private(folio);
}

/* Writes a range back, and waits for all the writes so far. Their errors go to the mapping. */
int plait_write_back(struct inode *inode, loff_t first, loff_t last)
{
	return filemap_fdatawrite_range(inode->i_mapping, first, last) ?:
	       plait_wait_writes(inode, 0);
}
