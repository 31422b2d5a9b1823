/* SPDX-License-Identifier: GPL-2.0 */
/* The frames of a strand, as in docs/wire.md. The module puts one extent in a request. */
#ifndef PLAIT_WIRE_H
#define PLAIT_WIRE_H

#include <linux/sizes.h>
#include <linux/types.h>

#define PLAIT_BLOCK_SIZE	SZ_4K
#define PLAIT_SEGMENT_SIZE	SZ_64M

#define PLAIT_FRAME_REPLY	1
#define PLAIT_HEAD_STABLE	1
#define PLAIT_HEAD_SHARED	2

enum plait_wire_op {
	PLAIT_WIRE_READ = 2,
	PLAIT_WIRE_WRITE = 3,
};

enum plait_wire_status {
	PLAIT_OUTDATED = 1001,
	PLAIT_AGAIN = 1002,
	PLAIT_GARBLED = 1003,
	PLAIT_EXPIRED = 1005,
};

struct plait_frame {
	__le16 op;
	__le16 flags;
	__le32 length;
	__le64 tag;
	__le32 status;
	__le32 check;
};

struct plait_wire_request {
	struct plait_frame frame;
	__le64 session;
	__le64 sequence;
	__le64 inode;
	__le64 epoch;
	__le32 generation;
	__le32 truncate_generation;
	__le32 datafile;
	__le16 flags;
	__le16 extents;
	u8 grant[32];
	/* The table. */
	__le64 offset;
	__le64 length;
};

struct plait_wire_reply {
	struct plait_frame frame;
	__le64 epoch;
	__le16 extents;
	u8 zeros[6];
	/* The table, which only a successful read has. */
	__le32 count;
} __packed;

#endif
