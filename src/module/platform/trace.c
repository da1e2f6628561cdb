// SPDX-License-Identifier: GPL-2.0
/* The trace events, and functions that raise them. */

#include <linux/fs.h>

#ifndef __BINDGEN__
#define CREATE_TRACE_POINTS
#endif
#include "trace.h"

void tpfs_trace_place(dev_t dev, u64 ino, u64 offset, u64 len, const char *where, size_t where_len)
{
	trace_tpfs_place(dev, ino, offset, len, where, where_len);
}

void tpfs_trace_migrate(dev_t dev, u64 ino, u64 blocks, u8 tier, const char *kind, size_t kind_len)
{
	trace_tpfs_migrate(dev, ino, blocks, tier, kind, kind_len);
}
