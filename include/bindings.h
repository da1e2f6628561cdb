/* SPDX-License-Identifier: GPL-2.0 */
/* What bindgen reads. bindings.allow chooses what it translates. */

#include <linux/backing-dev.h>
#include <linux/bio.h>
#include <linux/blkdev.h>
#include <linux/crc32.h>
#include <linux/dax.h>
#include <linux/fs.h>
#include <linux/fs_context.h>
#include <linux/fs_parser.h>
#include <linux/iomap.h>
#include <linux/kobject.h>
#include <linux/kthread.h>
#include <linux/libnvdimm.h>
#include <linux/mm.h>
#include <linux/pagemap.h>
#include <linux/statfs.h>
#include <linux/uio.h>
#include <linux/writeback.h>

#include "shims.h"

/*
 * bindgen skips a macro that holds a cast, a sizeof or an enumerator. This has the
 * compiler evaluate it; Kbuild drops the prefix, so Rust sees the usual name.
 */
#define CONSTANT(type, name) const type TPFS_CONSTANT_##name = name

CONSTANT(gfp_t, GFP_NOFS);
CONSTANT(loff_t, MAX_LFS_FILESIZE);
