/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * The ioctls of TPFS. src/engine/abi.rs says the same in Rust, and a test
 * compares the two.
 *
 * Any file or directory of a volume takes the volume's ioctls. Reserved bytes
 * must be zero.
 */
#ifndef _UAPI_TPFS_H
#define _UAPI_TPFS_H

#include <linux/ioctl.h>
#include <linux/types.h>

/* What statfs gives as the type: "TPFS". */
#define TPFS_SUPER_MAGIC		0x54504653

/* As a tier, no pin. */
#define TPFS_NO_TIER			0xffffffffU

/* A volume's state. Its counters and tunables are in sysfs. */
struct tpfs_status {
	__u8	uuid[16];
	char	mover[24];		/* "idle", "working"..., padded with zeros */
	__u64	utilization_threshold;	/* of PM, in percent */
	__u64	journal_total_bytes;
	__u64	journal_live_bytes;	/* latest versions */
	__u64	journal_previous_bytes;	/* versions kept for delta updates */
	__u64	journal_total_writes;	/* to all its blocks */
	__u64	journal_most_writes;	/* to its most written block */
	__u64	inodes;
	__u8	reserved[32];
};

#define TPFS_DEVICE_EVACUATING		(1U << 0) /* takes no new data */
#define TPFS_DEVICE_MISSING		(1U << 1) /* absent, or vanished */
#define TPFS_DEVICE_FAILING		(1U << 2) /* closed until it works again */
#define TPFS_DEVICE_FORGOTTEN		(1U << 3) /* given up; its bytes are lost */

/* One device of a volume. Index 0 is its PM, which has the volume's UUID. */
struct tpfs_device_info {
	__u32	index;
	__u32	tier;
	__u32	major;			/* 0 if it is missing */
	__u32	minor;
	__u64	total_bytes;
	__u64	used_bytes;
	__u8	uuid[16];
	__u32	flags;			/* TPFS_DEVICE_* */
	__u32	read_errors;		/* since the mount, as are the next two */
	__u32	write_errors;
	__u32	flush_errors;
};

#define TPFS_EXTENT_UNWRITTEN		(1U << 0) /* allocated; reads as zeros */
#define TPFS_EXTENT_UNSYNCED		(1U << 1) /* cached; not durable yet */

/* Whole blocks of a file that are contiguous on one device. */
struct tpfs_extent_info {
	__u64	offset;			/* the first byte in the file */
	__u64	length;			/* the last block counts whole */
	__u64	physical;		/* the first byte on the device */
	__u32	device;			/* its index */
	__u32	tier;
	__u32	flags;			/* TPFS_EXTENT_* */
	__u8	reserved[4];
};

#define TPFS_FILE_SYNCHRONOUS		(1U << 0) /* an fsync is expected soon */
#define TPFS_FILE_LARGE_WRITES		(1U << 1) /* recent writes were large */
#define TPFS_FILE_READ_DOMINATED	(1U << 2) /* read far more than written */

/* What steers a file's data. */
struct tpfs_file_info {
	__u32	pin;			/* a tier, or TPFS_NO_TIER */
	__u32	flags;			/* TPFS_FILE_* */
	__u8	reserved[8];
};

struct tpfs_tier_choice {
	__u32	tier;
	__u8	reserved[4];
};

/* How much more a tier could keep. */
struct tpfs_tier_room {
	__u32	tier;
	__u8	reserved[12];
	__u64	wanted_bytes;		/* in PM, with what is there but not pinned */
	__u64	room_bytes;		/* at least that, or else all there is */
};

/* As a share, nothing has been read. */
#define TPFS_NO_SHARE			0xffffffffU

/* How well PM has lately served the reads that got past the page cache. */
struct tpfs_heat_info {
	__u64	overlay_bytes;		/* free PM that holds clean overlays */
	__u32	pm_share;		/* in millionths, or TPFS_NO_SHARE */
	__u32	pm_share_doubled;	/* estimated, for twice the PM */
	__u32	pm_share_quadrupled;
	__u8	reserved[12];
};

struct tpfs_overlaid_range {
	__u64	offset;			/* the first byte in the file */
	__u64	length;
	__u64	pm_bytes;		/* on a disk, with an overlay in PM */
	__u8	reserved[8];
};

struct tpfs_new_disk {
	__u32	major;
	__u32	minor;
	__u32	tier;			/* from 1 */
	__u8	reserved[20];
};

struct tpfs_disk_choice {
	__u32	index;			/* as in struct tpfs_device_info */
	__u8	reserved[4];
};

#define TPFS_IOC_MAGIC		0xf7

#define TPFS_IOC_GET_STATUS	_IOR(TPFS_IOC_MAGIC, 1, struct tpfs_status)

/* Gets the first device with at least the given index, or ENOENT. */
#define TPFS_IOC_GET_DEVICE	_IOWR(TPFS_IOC_MAGIC, 2, struct tpfs_device_info)

/* Gets the first extent at or after the given offset, or ENXIO. */
#define TPFS_IOC_GET_EXTENT	_IOWR(TPFS_IOC_MAGIC, 3, struct tpfs_extent_info)

#define TPFS_IOC_GET_FILE	_IOR(TPFS_IOC_MAGIC, 4, struct tpfs_file_info)

/* Moves a file's data, and returns when it is there. For its owner. */
#define TPFS_IOC_MIGRATE	_IOW(TPFS_IOC_MAGIC, 5, struct tpfs_tier_choice)

/*
 * Pins a file and moves it, or has a directory's new files pinned.
 * TPFS_NO_TIER unpins. For its owner; tier 0 needs CAP_SYS_ADMIN.
 */
#define TPFS_IOC_PIN		_IOW(TPFS_IOC_MAGIC, 6, struct tpfs_tier_choice)

/* For a caller that is about to move or pin many files. */
#define TPFS_IOC_GET_ROOM	_IOWR(TPFS_IOC_MAGIC, 20, struct tpfs_tier_room)

#define TPFS_IOC_GET_HEAT	_IOR(TPFS_IOC_MAGIC, 21, struct tpfs_heat_info)

#define TPFS_IOC_GET_OVERLAID	_IOWR(TPFS_IOC_MAGIC, 22, struct tpfs_overlaid_range)

/* The rest need CAP_SYS_ADMIN. This one overwrites the start of the disk. */
#define TPFS_IOC_ADD_DISK	_IOW(TPFS_IOC_MAGIC, 7, struct tpfs_new_disk)

/* Closes a disk to new data and empties it. After EINTR, call it again. */
#define TPFS_IOC_EVACUATE_DISK	_IOW(TPFS_IOC_MAGIC, 8, struct tpfs_disk_choice)

/* Opens a disk to new data again. */
#define TPFS_IOC_REOPEN_DISK	_IOW(TPFS_IOC_MAGIC, 9, struct tpfs_disk_choice)

/* Removes a disk, or gives EBUSY if it holds anything. */
#define TPFS_IOC_REMOVE_DISK	_IOW(TPFS_IOC_MAGIC, 10, struct tpfs_disk_choice)

#endif /* _UAPI_TPFS_H */
