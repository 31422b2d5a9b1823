/* SPDX-License-Identifier: GPL-2.0 */
/* The pages of a program's buffer, held so that the I/O on them never faults. See direct.c. */
#ifndef PLAIT_PIN_H
#define PLAIT_PIN_H

#include <linux/bvec.h>
#include <linux/uio.h>

struct plait_pinned {
	struct iov_iter *source;
	struct iov_iter *iter;		/* over the pages, or the source if that is the kernel's */
	struct iov_iter over_pages;
	struct bio_vec *pages;
	unsigned int count;
	bool of_files;			/* a read fills a mapping, which a recall may take away */
	struct bio_vec few[2];
};

int plait_pin(struct plait_pinned *pinned, struct iov_iter *iter);
ssize_t plait_unpin(struct plait_pinned *pinned, ssize_t moved);

#endif
