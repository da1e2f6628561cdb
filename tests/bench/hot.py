"""How well PM serves the hot part of a large data set, and how that holds up with size and age."""

import growth
import heat
import overwrites
from rows import Row

ROWS = [
    Row("zipf", "Direct Zipf reads of 8 x PM, and a scan", heat.zipf_reads, "sata"),
    Row("zipf-writes", "The same with 10% writes", heat.zipf_mixed, "sata"),
    Row("evict", "Evicting data that was only read", heat.eviction),
    Row("overwrite", "Uniform overwrites of a streamed file that fits in PM", overwrites.uniform),
    Row("journal-pays", "Zipf overwrites, then a cold read", overwrites.then_cold_read, "sata"),
    Row("read-migration", "Two readers of a file in PM, with DRAM full", heat.read_migration),
    Row("reverse-migration", "Direct reads that fit in PM", heat.reverse_migration, "sata"),
    Row("extents", "One file of 100,000 and of 1,000,000 extents", growth.many_extents),
    Row("small-files", "Files of a few extents", growth.few_extents),
    Row("aged", "A new file on a volume aged to 80%", growth.aged_volume),
    Row("hdd-scan", "A cold scan after overwrites and a minute's idling", overwrites.idled, "hdd"),
    Row("tail", "Small appends and `fsync` beside a bulk writer", overwrites.tail_latency, "sata"),
]
