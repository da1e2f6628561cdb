// SPDX-License-Identifier: GPL-2.0

//! The synchronicity, write-size and read-frequency predictors.
//!
//! Their counters are updated with plain loads and stores. A race loses a count, which a
//! prediction can afford. Each stops changing once it has passed its threshold, so a file in steady
//! use shares no written cache line here.

use super::{Flow, List};
use crate::{
    atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicU8, Relaxed},
    file::{File, Sources},
    format::{Tier, BLOCK_SIZE, MAX_SIZE_COUNTER},
    seam::Platform,
    Counter, Inode, Result, Tunable, Volume,
};

/// A CPU that reads a shared file credits it once for each this many bytes.
const READ_SAMPLE_BYTES: u64 = 256 << 10;

named_enum! {
    /// Where a write went.
    pub enum Placement {
        /// To PM, durably.
        Pm = "pm",
        /// To the journal, durably.
        Journal = "journal",
        /// To the page cache, for a disk.
        Disk = "disk",
    }
}

impl Placement {
    #[inline]
    pub(crate) fn counter(self) -> Counter {
        match self {
            Self::Pm => Counter::WritePmBytes,
            Self::Journal => Counter::WriteJournalBytes,
            Self::Disk => Counter::WriteDiskBytes,
        }
    }
}

/// What the predictors think of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prediction {
    /// Whether an fsync is expected soon after the next write.
    pub synchronous: bool,
    /// Whether its recent writes have been large.
    pub large_writes: bool,
    /// Whether it is read much more than it is written.
    pub read_dominated: bool,
}

/// Where a write should go.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Plan {
    /// Nothing means PM or the journal.
    pub(crate) disk_tier: Option<Tier>,
    /// The write-size counter of the new extents.
    pub(crate) counter: u8,
}

/// What the predictors remember of one file.
#[derive(Default)]
pub(crate) struct History {
    /// The blocks written since the last fsync, up to the threshold.
    written: AtomicU32,
    /// Whether the last interval between fsyncs reached the threshold.
    was_async: AtomicBool,
    /// The write-size counter of the last write that was not small, and where it ended.
    stream_counter: AtomicU8,
    stream_end: AtomicU64,
    /// The blocks read since the last write, up to the threshold.
    read: AtomicU64,
    /// The [`Flow`] that last moved the file's data. The opposite one leaves it alone until it is
    /// written, so a steady load of reads settles.
    moved_by: AtomicU8,
}

impl History {
    pub(crate) fn may_move_for(&self, flow: Flow) -> bool {
        [Flow::Balanced as u8, flow as u8].contains(&self.moved_by.load(Relaxed))
    }

    pub(crate) fn note_moved_for(&self, flow: Flow) {
        self.moved_by.store(flow as u8, Relaxed);
    }
}

impl<P: Platform> Volume<P> {
    /// Steers a write of `len` bytes at `offset`, and learns from it.
    #[inline]
    pub(crate) fn plan_write(
        &self,
        inode: &Inode<P>,
        file: &File<P>,
        offset: u64,
        len: u64,
        o_sync: bool,
    ) -> Plan {
        let history = &file.history;
        if history.read.load(Relaxed) != 0 {
            history.read.store(0, Relaxed);
            history.note_moved_for(Flow::Balanced);
        }
        let synchronous = o_sync || self.predict_sync(history, len.div_ceil(BLOCK_SIZE));
        let counter = self.size_counter(file, offset, len);
        let (reason, disk_tier) = match inode.pin() {
            Some(tier) => (Counter::PlacedPinned, Some(tier).filter(|&tier| tier > 0)),
            None if !self.is_large(counter) => (Counter::PlacedSmall, None),
            None if synchronous => (Counter::PlacedSync, None),
            None => (
                Counter::PlacedLargeAsync,
                self.space.has_open_disks().then_some(1),
            ),
        };
        self.stats.add(reason, 1);
        Plan { disk_tier, counter }
    }

    /// Counts `blocks` as written, and says whether an fsync is expected soon.
    #[inline]
    fn predict_sync(&self, history: &History, blocks: u64) -> bool {
        let threshold = self.tunables.get(Tunable::SyncThreshold);
        let before = u64::from(history.written.load(Relaxed));
        if before + blocks < threshold {
            history.written.store((before + blocks) as u32, Relaxed);
            return !history.was_async.load(Relaxed);
        }
        if before < threshold {
            history.written.store(threshold as u32, Relaxed);
            let said_async = history.was_async.swap(true, Relaxed);
            self.stats.add(
                if said_async {
                    Counter::AsyncRight
                } else {
                    Counter::SyncWrong
                },
                before,
            );
        }
        self.stats.add(Counter::AsyncRight, blocks);
        false
    }

    /// Ends an interval between fsyncs.
    #[inline]
    pub(crate) fn note_fsync(&self, history: &History) {
        let written = u64::from(history.written.load(Relaxed));
        if written == 0 {
            return;
        }
        history.written.store(0, Relaxed);
        if written < self.tunables.get(Tunable::SyncThreshold) {
            let said_async = history.was_async.load(Relaxed);
            history.was_async.store(false, Relaxed);
            self.stats.add(
                if said_async {
                    Counter::AsyncWrong
                } else {
                    Counter::SyncRight
                },
                written,
            );
        }
    }

    /// How many writes in a row that were not small lead up to this one, itself included.
    #[inline]
    fn size_counter(&self, file: &File<P>, offset: u64, len: u64) -> u8 {
        if len < self.tunables.get(Tunable::SmallWrite) {
            return 0;
        }
        let history = &file.history;
        let old = file.home(offset / BLOCK_SIZE).extent;
        let rewrites = old.has_data() && 2 * len >= old.len * BLOCK_SIZE;
        let continues = history.stream_end.load(Relaxed) == offset;
        let inherited = (if rewrites { old.counter } else { 0 }).max(if continues {
            history.stream_counter.load(Relaxed)
        } else {
            0
        });
        let counter = match len >= self.tunables.get(Tunable::LargeWrite) {
            true => MAX_SIZE_COUNTER,
            false => MAX_SIZE_COUNTER.min(inherited + 1),
        };
        history
            .stream_end
            .store(offset.saturating_add(len), Relaxed);
        history.stream_counter.store(counter, Relaxed);
        counter
    }

    /// The paper's counter starts at 0 for the first such write, and ours at 1.
    #[inline]
    fn is_large(&self, counter: u8) -> bool {
        u64::from(counter) > self.tunables.get(Tunable::SizeThreshold) + 1
    }

    /// Learns from a read.
    #[inline]
    pub(crate) fn note_read(&self, inode: &Inode<P>, file: &File<P>, from: Sources, stamp: u32) {
        let (mut credit, shared) = (0, file.is_shared());
        for (counter, bytes) in [
            (Counter::ReadPmBytes, from.pm),
            (Counter::ReadDiskBytes, from.disk),
        ] {
            if bytes > 0 {
                let before = self.stats.add(counter, bytes);
                let samples = (before % READ_SAMPLE_BYTES + bytes) / READ_SAMPLE_BYTES;
                credit += if shared {
                    samples * READ_SAMPLE_BYTES
                } else {
                    bytes
                };
            }
        }
        if !self.is_read_dominated(file) {
            if credit > 0 {
                let read = file.history.read.load(Relaxed);
                file.history
                    .read
                    .store(read + credit.div_ceil(BLOCK_SIZE), Relaxed);
                if self.is_read_dominated(file) {
                    self.stats.add(Counter::ReadDominated, 1);
                }
            }
            return;
        }
        // The lists are touched only while a migration is looking for such files.
        let flow = self.thresholds.flow();
        let list = match flow {
            Flow::FromPm if from.pm > 0 => List::HOT_IN_PM,
            Flow::FromDram if from.disk > 0 => List::HOT_ON_DISK,
            _ => return,
        };
        if file.history.may_move_for(flow) && inode.pin().is_none() {
            self.temperature.enlist_once(inode, list, !stamp);
        }
    }

    #[inline]
    pub(crate) fn is_read_dominated(&self, file: &File<P>) -> bool {
        let threshold =
            self.tunables.get(Tunable::ReadThreshold) * file.size().div_ceil(BLOCK_SIZE);
        file.history.read.load(Relaxed) > threshold
    }

    /// What the predictors think of a regular file.
    pub fn prediction(&self, inode: &Inode<P>) -> Result<Prediction> {
        let file = inode.file()?;
        Ok(Prediction {
            synchronous: !file.history.was_async.load(Relaxed),
            large_writes: self.is_large(file.history.stream_counter.load(Relaxed)),
            read_dominated: self.is_read_dominated(file),
        })
    }
}
