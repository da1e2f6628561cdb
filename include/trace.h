/* SPDX-License-Identifier: GPL-2.0 */
/* The events under /sys/kernel/tracing/events/tpfs. */

#undef TRACE_SYSTEM
#define TRACE_SYSTEM tpfs

#if !defined(TPFS_TRACE_H) || defined(TRACE_HEADER_MULTI_READ)
#define TPFS_TRACE_H

#include <linux/tracepoint.h>

TRACE_EVENT(tpfs_place,
	TP_PROTO(dev_t dev, u64 ino, u64 offset, u64 len, const char *where, size_t where_len),
	TP_ARGS(dev, ino, offset, len, where, where_len),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u64, ino)
		__field(u64, offset)
		__field(u64, len)
		__string_len(where, where, where_len)
	),
	TP_fast_assign(
		__entry->dev = dev;
		__entry->ino = ino;
		__entry->offset = offset;
		__entry->len = len;
		__assign_str(where);
	),
	TP_printk("dev %d:%d ino %llu offset %llu len %llu to %s", MAJOR(__entry->dev),
		  MINOR(__entry->dev), __entry->ino, __entry->offset, __entry->len,
		  __get_str(where))
);

TRACE_EVENT(tpfs_migrate,
	TP_PROTO(dev_t dev, u64 ino, u64 blocks, u8 tier, const char *kind, size_t kind_len),
	TP_ARGS(dev, ino, blocks, tier, kind, kind_len),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u64, ino)
		__field(u64, blocks)
		__field(u8, tier)
		__string_len(kind, kind, kind_len)
	),
	TP_fast_assign(
		__entry->dev = dev;
		__entry->ino = ino;
		__entry->blocks = blocks;
		__entry->tier = tier;
		__assign_str(kind);
	),
	TP_printk("dev %d:%d ino %llu blocks %llu to tier %u kind %s", MAJOR(__entry->dev),
		  MINOR(__entry->dev), __entry->ino, __entry->blocks, __entry->tier,
		  __get_str(kind))
);

#endif /* TPFS_TRACE_H */

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH .
#define TRACE_INCLUDE_FILE trace
#include <trace/define_trace.h>
