/* SPDX-License-Identifier: GPL-2.0 */
/* What bindgen reads. bindings.allow chooses what it translates. */

#include "shims.c"

#include <linux/crc32.h>
#include <linux/delay.h>
#include <linux/exportfs.h>
#include <linux/fadvise.h>
#include <linux/falloc.h>
#include <linux/fiemap.h>
#include <linux/filelock.h>
#include <linux/iomap.h>
#include <linux/kthread.h>
#include <linux/libnvdimm.h>
#include <linux/migrate.h>
#include <linux/mount.h>
#include <linux/posix_acl_xattr.h>
#include <linux/random.h>
#include <linux/seq_file.h>
#include <linux/splice.h>
#include <linux/statfs.h>
#include <linux/writeback.h>
#include <linux/xattr.h>

/*
 * bindgen skips a macro that holds a cast, a sizeof or an enumerator. This has the
 * compiler evaluate it; Kbuild drops the prefix, so Rust sees the usual name.
 */
#define CONSTANT(type, name) const type SHIM_CONSTANT_##name = name

CONSTANT(blk_opf_t, REQ_IDLE);
CONSTANT(blk_opf_t, REQ_META);
CONSTANT(blk_opf_t, REQ_PREFLUSH);
CONSTANT(blk_opf_t, REQ_SYNC);
CONSTANT(fmode_t, FMODE_BACKING);
CONSTANT(fmode_t, FMODE_CAN_ODIRECT);
CONSTANT(fmode_t, FMODE_NOWAIT);
CONSTANT(fop_flags_t, FOP_BUFFER_WASYNC);
CONSTANT(fop_flags_t, FOP_DIO_PARALLEL_WRITE);
CONSTANT(fop_flags_t, FOP_MMAP_SYNC);
CONSTANT(gfp_t, GFP_NOFS);
CONSTANT(int, IOCB_APPEND);
CONSTANT(int, IOCB_DSYNC);
CONSTANT(int, IOCB_NOWAIT);
CONSTANT(u32, I_CTIME_QUERIED);
CONSTANT(unsigned int, FITRIM);
CONSTANT(unsigned int, FS_IOC_GETFSLABEL);
CONSTANT(unsigned int, FS_IOC_GETVERSION);
CONSTANT(unsigned int, FS_IOC_SETFSLABEL);
CONSTANT(unsigned int, FS_IOC_SHUTDOWN);
CONSTANT(unsigned long, SB_FORCE);
CONSTANT(unsigned long, SB_NOSEC);
CONSTANT(unsigned long, SB_POSIXACL);
CONSTANT(unsigned long, SB_RDONLY);
CONSTANT(unsigned long, SB_SYNCHRONOUS);
