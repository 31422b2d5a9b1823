/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * What plait.ko and its daemon say to each other over /dev/plait. docs/module.md explains it.
 *
 * Integers are in the host's order. No struct has hidden padding, and messages follow each other
 * without any.
 */
#ifndef _UAPI_PLAIT_H
#define _UAPI_PLAIT_H

#include <linux/ioctl.h>
#include <linux/types.h>

#define PLAIT_ABI_VERSION	1

#define PLAIT_MAX_STRANDS	64
#define PLAIT_MAX_WIDTH		256
#define PLAIT_MAX_COPIES	5
#define PLAIT_PLAN_UNIT		32768
#define PLAIT_PLAN_UNITS	32
#define PLAIT_MAX_NAME		255
#define PLAIT_MAX_TEXT		65536
#define PLAIT_MAX_BODY		4194304	/* of a reply */
#define PLAIT_MIN_READ		69632	/* holds any one upcall */

/* The fields of struct plait_upcall that each operation uses, and the body of its reply. */
enum plait_op {
	PLAIT_OP_LOOKUP = 1,	/* inode, name: plait_attr */
	PLAIT_OP_GETATTR,	/* inode: plait_attr */
	PLAIT_OP_SETATTR,	/* inode, flags and the fields that they name: plait_attr */
	PLAIT_OP_MAKE,		/* inode, name or none, mode, umask, uid, gid, device, text: same */
	PLAIT_OP_LINK,		/* inode, name, other (the file): plait_attr */
	PLAIT_OP_UNLINK,	/* inode, name */
	PLAIT_OP_RMDIR,		/* inode, name */
	PLAIT_OP_RENAME,	/* inode, name, other, text (the new name), flags, uid, gid */
	PLAIT_OP_READLINK,	/* inode: the target */
	PLAIT_OP_READDIR,	/* inode, offset: any number of plait_dirent, none at the end */
	PLAIT_OP_STATFS,	/* plait_usage */
	PLAIT_OP_GETXATTR,	/* inode, name: the value */
	PLAIT_OP_LISTXATTR,	/* inode, flags: the names, each with a terminator */
	PLAIT_OP_SETXATTR,	/* inode, name, text, flags, mode (setxattr's flags): plait_attr */
	PLAIT_OP_ALLOCATE,	/* inode, mode, offset, other (the length): plait_attr */
	PLAIT_OP_SEEK,		/* inode, offset, mode (SEEK_DATA or SEEK_HOLE): a __u64 */
	PLAIT_OP_LEASE,		/* inode, mode (a plait_need): plait_leased */
	PLAIT_OP_OPEN,		/* inode, handle, flags: plait_leased */
	PLAIT_OP_REFRESH,	/* inode, offset (its size), flags: plait_access */
	PLAIT_OP_COMMIT,	/* inode, session, truncate_generation, offset, mtime, flags,
				 * generation: plait_attr
				 */
	PLAIT_OP_SYNC,		/* inode, handle, offset (its size), generation (of the oldest write
				 * since the last), other (the incarnation that was told of it).
				 * Without a handle, the inode is a directory
				 */
	PLAIT_OP_LOCK,		/* text (a plait_lock): each plait_lock of the mount on that file */
	PLAIT_OP_TESTLOCK,	/* text: the plait_lock that is in the way, or an unlocked one */
	PLAIT_OP_AWAITLOCK,	/* text; answered when it is worth trying again */
	PLAIT_OP_DIAL,		/* server, strand; answered after PLAIT_IOC_STRAND, or EHOSTDOWN */
	PLAIT_OP_TURN,		/* handle, offset (the bytes to write); answered when its job may:
				 * a __u32, the milliseconds for which it need not ask again
				 */
	PLAIT_OP_READSMALL,	/* inode, offset, other (the length): leading bytes; or EREMOTE */
	PLAIT_OP_WRITESMALL,	/* inode, session, offset, other, text (if that fits); or EREMOTE */
	PLAIT_OP_RELEASE,	/* handle; follows every open, even a failed one; takes no reply */
	PLAIT_OP_CANCEL,	/* other (the id of an upcall that nobody awaits); takes no reply */

	/* These are counted, and never sent. */
	PLAIT_OP_READ,
	PLAIT_OP_WRITE,
	PLAIT_OP_FLUSH,
	PLAIT_OP_FSYNC,
	PLAIT_OP_LIMIT
};

enum plait_lease {
	PLAIT_NO_LEASE,
	PLAIT_SHARED,		/* read and write past the cache, beside other clients */
	PLAIT_READ,		/* cache */
	PLAIT_ALONE,		/* buffer writes too */
};

enum plait_need { PLAIT_NEED_ANY = 1, PLAIT_NEED_READ, PLAIT_NEED_WRITE, PLAIT_NEED_ALONE };

enum plait_lock_family { PLAIT_PROCESS_LOCK, PLAIT_DESCRIPTION_LOCK, PLAIT_FLOCK };
enum plait_lock_kind { PLAIT_UNLOCKED, PLAIT_READ_LOCKED, PLAIT_WRITE_LOCKED };

#define PLAIT_SET_MODE		0x01
#define PLAIT_SET_UID		0x02
#define PLAIT_SET_GID		0x04
#define PLAIT_SET_SIZE		0x08	/* to offset */
#define PLAIT_SET_ATIME		0x10
#define PLAIT_SET_MTIME		0x20

#define PLAIT_OPEN_WRITE	0x01
#define PLAIT_REFRESH_OUTDATED	0x01	/* more than the plan is old */
#define PLAIT_COMMIT_GAPS	0x01	/* some write began past the end of the file */
#define PLAIT_LIST_TRUSTED	0x01
#define PLAIT_XATTR_REMOVE	0x01
#define PLAIT_XATTR_DROP_SGID	0x02

#define PLAIT_ATTR_SETTLED	0x01	/* no change of this client's is on its way */
#define PLAIT_ATTR_BARE		0x02	/* the inode has no extended attribute */
#define PLAIT_ATTR_THROUGH	0x04	/* with an access: writes should not be buffered */

struct plait_time {
	__s64 seconds;
	__u32 nanos;
	__u32 zero;
};

/* Followed by the name and the text, with no terminators. */
struct plait_upcall {
	__u32 size;		/* with the name and the text */
	__u32 op;
	__u64 id;		/* never used again */
	__u64 inode;
	__u64 other;
	__u64 handle;		/* chosen by the module, so it means the same to the next daemon */
	__u64 session;		/* if not 0, the change or lock is refused under any other */
	__u64 offset;
	struct plait_time atime;
	struct plait_time mtime;
	__u32 flags;
	__u32 mode;
	__u32 umask;
	__u32 uid;
	__u32 gid;
	__u32 device;
	__u32 truncate_generation;
	__u32 server;
	__u32 strand;
	__u32 name_size;
	__u32 text_size;
	__u32 generation;	/* of the layout, at the oldest write; 0 for none */
};

/* Followed by the body. */
struct plait_reply {
	__u32 size;		/* with the body */
	__u32 error;		/* 0, or a positive errno */
	__u64 id;
};

struct plait_attr {
	__u64 inode;
	__u64 version;		/* grows with each change, within a session */
	__u64 session;		/* of the cache that it comes from, or an earlier one */
	__u64 size;
	__u64 blocks;		/* of 512 bytes */
	struct plait_time atime;
	struct plait_time mtime;
	struct plait_time ctime;
	__u32 mode;
	__u32 links;
	__u32 uid;
	__u32 gid;
	__u32 device;
	__u32 truncate_generation;
	__u32 lease;		/* that the daemon holds, and will recall */
	__u32 flags;
};

/* What the module copies into each data request. A plait_route follows for each datafile. */
struct plait_access {
	__u64 session;
	__u64 epoch;
	__u32 generation;
	__u32 truncate_generation;
	__u8 grant[32];
	__u32 width;		/* 0 for a small file, whose bytes the daemon moves */
	__u32 stripe_size;
	__u32 plan_ms;		/* for how long to follow the routes of reads; 0 for ever */
	__u32 zero;
};

/*
 * Where a datafile's requests go. Server 0 fails them. Of every PLAIT_PLAN_UNITS units, a reader
 * has those from the end of the one before it up to its own.
 */
struct plait_route {
	__u32 writer;
	__u32 readers[PLAIT_MAX_COPIES];
	__u8 ends[8];
};

/* The daemon recalls this lease only after it has written the reply. */
struct plait_leased {
	struct plait_attr attr;
	__u32 queued;		/* the file is a job's, which writes in its turn */
	__u32 zero;
	struct plait_access access;
};

/* Followed by the name. */
struct plait_dirent {
	__u64 inode;
	__u64 next;		/* the position after this entry */
	__u32 mode;
	__u32 name_size;
};

struct plait_lock {
	__u64 inode;
	__u64 owner;
	__u64 start;
	__u64 last;
	__u32 family;
	__u32 kind;
	__u32 pid;
	__u32 zero;
};

struct plait_usage {
	__u64 total_bytes;
	__u64 free_bytes;
	__u64 available_bytes;
	__u64 files;
	__u64 free_files;
};

/* This struct and its ioctl stay the same in every version. */
struct plait_hello {
	__u32 version;		/* in: the daemon's; out: the module's */
	__u32 zero;
	__u64 root;		/* the inode to show at the mount point */
};

struct plait_socket {
	__u32 server;
	__u32 strand;
	__s32 fd;		/* an admitted stream socket; the module takes its own reference */
	__u32 zero;
};

struct plait_op_stats {
	__u32 op;		/* in */
	__u32 zero;
	__u64 count;
	__u64 errors;
	__u64 total_nanos;
	__u64 max_nanos;
};

struct plait_strand_stats {
	__u32 position;		/* in: counts from 0 over all strands; ENOENT past the last */
	__u32 server;
	__u32 strand;
	__u32 connected;
	__u64 requests;
	__u64 bytes_read;
	__u64 bytes_written;
	__u64 redials;
	__u64 reading_nanos;	/* for which any strand of the server has had a read to serve */
	__u8 local[16];		/* these are of a connected socket; IPv4 is mapped to IPv6 */
	__u8 remote[16];
	__u32 round_trip_micros;
	__u32 retransmits;
};

/* A lower mount of a horizontal one, asked of any of its directories. */
struct plait_lower_stats {
	__u32 index;		/* in; ENOENT past the last */
	__u32 policy;		/* auto, ttos or ttom */
	__u32 alive;
	__u32 names;		/* they go through this one */
	__u64 homes;		/* of open files */
	__u64 bytes_read;
	__u64 bytes_written;
};

/* Returns once the module keeps no more than that, and has committed what it wrote. */
struct plait_recall {
	__u64 inode;
	__u32 keep;		/* a plait_lease */
	__u32 zero;
};

/* Under a new session, the leases and locks of the last one are lost. */
struct plait_term {
	__u64 session;
	__u64 self;		/* is kept for the next daemon */
	__u64 until;		/* leases hold, in nanoseconds of CLOCK_BOOTTIME */
};

/* Takes over a mount that has no daemon. Upcalls that were not answered are sent again. */
struct plait_adoption {
	__u32 major;		/* in: of the mount */
	__u32 minor;		/* in */
	__s32 fd;		/* the daemon's end of that mount */
	__u32 incarnation;	/* counts its adoptions */
	__u32 strands;
	__u32 policy;		/* auto, ttos or ttom */
	struct plait_term term;
};

enum plait_claim_type {
	PLAIT_CLAIM_LEASE = 1,	/* lock.inode, mode */
	PLAIT_CLAIM_HANDLE,	/* lock.inode, id, mode (the flags of its open) */
	PLAIT_CLAIM_LOCK,	/* lock; an unlocked one clears what came before it */
	PLAIT_CLAIM_CALL,	/* id, of an upcall that an earlier daemon has seen */
};

struct plait_claim {
	__u32 type;
	__u32 mode;
	__u64 id;
	struct plait_lock lock;
};

struct plait_claims {
	__u64 address;		/* in: of room for count of plait_claim */
	__u64 count;		/* out: how many there are; if they do not fit, none is copied */
};

#define PLAIT_IOC_TYPE		0xb9
#define PLAIT_IOC_HELLO		_IOWR(PLAIT_IOC_TYPE, 0x40, struct plait_hello)
#define PLAIT_IOC_STRAND	_IOWR(PLAIT_IOC_TYPE, 0x41, struct plait_socket)
#define PLAIT_IOC_OP_STATS	_IOWR(PLAIT_IOC_TYPE, 0x42, struct plait_op_stats)
#define PLAIT_IOC_STRAND_STATS	_IOWR(PLAIT_IOC_TYPE, 0x43, struct plait_strand_stats)
#define PLAIT_IOC_RECALL	_IOWR(PLAIT_IOC_TYPE, 0x44, struct plait_recall)
#define PLAIT_IOC_RENEW		_IOWR(PLAIT_IOC_TYPE, 0x45, struct plait_term)
#define PLAIT_IOC_ADOPT		_IOWR(PLAIT_IOC_TYPE, 0x46, struct plait_adoption)
#define PLAIT_IOC_CLAIMS	_IOWR(PLAIT_IOC_TYPE, 0x47, struct plait_claims)
#define PLAIT_IOC_SEVER		_IOWR(PLAIT_IOC_TYPE, 0x48, __u32)	/* a server's sockets */
#define PLAIT_IOC_LOWER_STATS	_IOWR(PLAIT_IOC_TYPE, 0x49, struct plait_lower_stats)

#endif
