// SPDX-License-Identifier: GPL-2.0

//! Counters, kept per CPU so that counting shares no cache line.

use crate::{
    atomic::{AtomicU64, Padded, Relaxed},
    seam::{Runtime, Vector},
    Result,
};

named_enum! {
    /// Something that a volume has counted since it was opened.
    pub enum Counter {
        /// Bytes read from PM.
        ReadPmBytes = "read_pm_bytes",
        /// Bytes of disk data read, mostly from the page cache.
        ReadDiskBytes = "read_disk_bytes",
        /// Bytes of disk data that clean overlays supplied, in whole blocks.
        OverlayHitBytes = "overlay_hit_bytes",
        /// Those among them that filled the page cache.
        OverlayFillBytes = "overlay_fill_bytes",
        /// Bytes of committed disk data that readers had to get from the disks.
        OverlayMissBytes = "overlay_miss_bytes",
        /// Blocks that stayed in PM as clean overlays when they were written to a disk.
        OverlaysKept = "overlay_kept_blocks",
        /// Clean overlays that gave way to hotter ones.
        OverlaysDisplaced = "overlay_displaced_blocks",
        /// Bytes written to PM, outside the journal.
        WritePmBytes = "write_pm_bytes",
        /// Bytes written to the journal, as the writers count them.
        WriteJournalBytes = "write_journal_bytes",
        /// Bytes written for a disk, through the page cache or directly.
        WriteDiskBytes = "write_disk_bytes",
        /// Those of them that went past the page cache.
        WriteDirectBytes = "write_direct_bytes",
        /// Direct writes that were made again in the ordinary way, after their I/O.
        DirectWritesRedone = "direct_writes_redone",
        /// Writes sent to PM because they were small.
        PlacedSmall = "placed_small",
        /// Large writes sent to PM because an fsync was expected.
        PlacedSync = "placed_sync",
        /// Writes sent to a disk because they were large and asynchronous.
        PlacedLargeAsync = "placed_large_async",
        /// Writes steered by a pin.
        PlacedPinned = "placed_pinned",
        /// Writes that went elsewhere because their tier was full.
        PlacedOverflow = "placed_overflow",
        /// Blocks predicted to be synced soon, that were.
        SyncRight = "predicted_sync_right",
        /// Blocks predicted to be synced soon, that were not.
        SyncWrong = "predicted_sync_wrong",
        /// Blocks predicted not to be synced soon, that were not.
        AsyncRight = "predicted_async_right",
        /// Blocks predicted not to be synced soon, that were.
        AsyncWrong = "predicted_async_wrong",
        /// Times that a file became read-dominated.
        ReadDominated = "read_dominated",
        /// Times that PM was found over its utilization threshold.
        UtilizationTriggers = "utilization_triggers",
        /// Times that the dataflow threshold was crossed.
        DataflowTriggers = "dataflow_triggers",
        /// Blocks demoted from PM one extent at a time.
        BasicBlocks = "migrated_basic_blocks",
        /// Blocks demoted from PM in groups that merged extents.
        GroupBlocks = "migrated_group_blocks",
        /// Blocks moved from PM to a disk and the page cache, because they were read so much.
        ReadBlocks = "migrated_read_blocks",
        /// Blocks copied to PM, because they were read so much.
        ReverseBlocks = "migrated_reverse_blocks",
        /// Blocks moved to PM by page faults.
        FaultBlocks = "migrated_fault_blocks",
        /// Blocks moved from a filling tier of disks to a slower one.
        TierBlocks = "migrated_tier_blocks",
        /// Blocks moved to a faster tier of disks, because they were read so much.
        RiseBlocks = "migrated_rise_blocks",
        /// Blocks moved on request.
        RequestedBlocks = "migrated_requested_blocks",
        /// Blocks moved to defragment files and free space, unasked.
        DefragBlocks = "migrated_defrag_blocks",
        /// Logs moved to a disk.
        LogsDemoted = "logs_demoted",
        /// Logs brought back to PM.
        LogsPromoted = "logs_promoted",
        /// Inodes moved out of sparse pages.
        InodesMoved = "inodes_moved",
        /// Logs compacted.
        LogsCleaned = "logs_cleaned",
        /// Records in which long logs have restated their extents.
        LogSlices = "log_slices",
        /// Nodes of extent maps that were visited to choose what to move.
        SearchedNodes = "searched_nodes",
        /// Migrations and checkpoints that an I/O error stopped.
        MigrationErrors = "migration_errors",
        /// Times that a writer waited for the movers.
        WriterWaits = "writer_waits",
        /// Page faults given 2 MiB of PM.
        HugeFaults = "huge_faults",
        /// Bytes stored in the journal's blocks.
        JournalStoredBytes = "journal_stored_bytes",
        /// Journal blocks written whole.
        JournalFullWrites = "journal_full_writes",
        /// Journal blocks updated with only a difference.
        JournalDeltaWrites = "journal_delta_writes",
        /// Worn journal blocks swapped for fresher ones.
        JournalSwaps = "journal_swaps",
        /// Writes copied instead, because the journal was full and its disk seeks.
        JournalOverflows = "journal_overflows",
        /// Garbage collections of the journal.
        JournalCollections = "journal_collections",
        /// Checkpoints of the journal.
        JournalCheckpoints = "journal_checkpoints",
        /// Blocks that checkpoints rewrote with their regions, rather than seek to each.
        RegionBlocks = "migrated_region_blocks",
        /// Blocks written home by checkpoints.
        CheckpointBlocks = "journal_checkpoint_blocks",
    }
}

const COUNTERS: usize = Counter::ALL.len();

pub(crate) struct Stats<R: Runtime>(R::Vec<Padded<[AtomicU64; COUNTERS]>>);

impl<R: Runtime> Stats<R> {
    pub(crate) fn new() -> Result<Self> {
        let zeros = |_| Padded(core::array::from_fn(|_| AtomicU64::new(0)));
        Vector::try_from_fn(R::cpus(), zeros).map(Self)
    }

    /// Counts, and returns what this CPU had counted before.
    #[inline]
    pub(crate) fn add(&self, counter: Counter, amount: u64) -> u64 {
        self.0[R::cpu()][counter as usize].fetch_add(amount, Relaxed)
    }

    pub(crate) fn get(&self, counter: Counter) -> u64 {
        self.0.iter().fold(0, |sum, cpu| {
            sum.wrapping_add(cpu[counter as usize].load(Relaxed))
        })
    }
}
