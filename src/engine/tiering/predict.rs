// SPDX-License-Identifier: GPL-2.0

//! The synchronicity, write-size and read-frequency predictors.
//!
//! Their counters are updated with plain loads and stores. A race loses a count, which a
//! prediction can afford. Each stops changing once it has passed its threshold, so a file in steady
//! use shares no written cache line here.

use super::{thresholds::Flow, Tiering};
use crate::{
    atomic::Relaxed,
    format::{Tier, BLOCK_SIZE, MAX_SIZE_COUNTER},
    fs::{
        file::{FileOp, Sources},
        Inode, Notes,
    },
    seam::Platform,
    store::{Priority, Store},
    Counter, Result, Tunable,
};

/// A CPU that reads a shared file credits it once for each this many bytes.
const READ_SAMPLE_BYTES: u64 = 256 << 10;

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
pub(super) struct Plan {
    /// Nothing means PM or the journal.
    pub(super) disk_tier: Option<Tier>,
    /// The write-size counter of the new extents.
    pub(super) counter: u8,
    /// Whether nobody is expected to wait for it, or it is not small.
    pub(super) is_bulk: bool,
}

impl Plan {
    #[inline]
    pub(super) fn priority(self) -> Priority {
        if self.is_bulk {
            Priority::Bulk
        } else {
            Priority::Data
        }
    }
}

impl Notes {
    /// The opposite of the [`Flow`] that last moved a file's data leaves it alone until it is
    /// written, so a steady load of reads settles.
    pub(super) fn may_move_for(&self, flow: Flow) -> bool {
        [Flow::Balanced as u8, flow as u8].contains(&self.moved_by.load(Relaxed))
    }

    /// Whether reverse migration has turned the file's readers from the page cache to its overlays.
    #[inline]
    pub(super) fn is_read_from_pm(&self) -> bool {
        self.moved_by.load(Relaxed) == Flow::FromDram as u8
    }

    pub(super) fn note_moved_for(&self, flow: Flow) {
        self.moved_by.store(flow as u8, Relaxed);
    }
}

/// The predictors of one volume. What they remember of a file is in its [`Notes`].
pub(crate) struct Predictor<'a, P: Platform> {
    store: &'a Store<P>,
}

impl<P: Platform> Tiering<P> {
    #[inline]
    pub(crate) fn predictor(&self) -> Predictor<'_, P> {
        Predictor { store: &self.store }
    }
}

impl<P: Platform> Predictor<'_, P> {
    #[inline]
    fn tunable(&self, tunable: Tunable) -> u64 {
        self.store.tunables().get(tunable)
    }

    /// Steers a write of `len` bytes at `offset`, and learns from it.
    #[inline]
    pub(super) fn plan_write(
        &self,
        op: &FileOp<'_, P>,
        offset: u64,
        len: u64,
        o_sync: bool,
    ) -> Plan {
        let notes = op.inode().notes();
        if notes.read.load(Relaxed) != 0 {
            notes.read.store(0, Relaxed);
            notes.note_moved_for(Flow::Balanced);
        }
        let synchronous = o_sync || self.predict_sync(notes, len.div_ceil(BLOCK_SIZE));
        let counter = self.size_counter(op, offset, len);
        let (reason, disk_tier) = match op.inode().pin() {
            Some(0) => (Counter::PlacedPinned, None),
            Some(tier) => (Counter::PlacedPinned, Some(tier)),
            None if !self.is_large(counter) => (Counter::PlacedSmall, None),
            None if synchronous => (Counter::PlacedSync, None),
            None if self.store.space().has_open_disks() => (Counter::PlacedLargeAsync, Some(1)),
            None => (Counter::PlacedLargeAsync, None),
        };
        self.store.stats().add(reason, 1);
        let is_bulk = !synchronous || len > self.tunable(Tunable::SmallWrite);
        Plan {
            disk_tier,
            counter,
            is_bulk,
        }
    }

    /// Counts `blocks` as written, and says whether an fsync is expected soon.
    #[inline]
    fn predict_sync(&self, notes: &Notes, blocks: u64) -> bool {
        let threshold = self.tunable(Tunable::SyncThreshold);
        let before = u64::from(notes.written.load(Relaxed));
        if before + blocks < threshold {
            notes.written.store((before + blocks) as u32, Relaxed);
            return !notes.was_async.load(Relaxed);
        }
        if before < threshold {
            notes.written.store(threshold as u32, Relaxed);
            let verdict = match notes.was_async.swap(true, Relaxed) {
                true => Counter::AsyncRight,
                false => Counter::SyncWrong,
            };
            self.store.stats().add(verdict, before);
        }
        self.store.stats().add(Counter::AsyncRight, blocks);
        false
    }

    /// Ends an interval between fsyncs.
    #[inline]
    pub(crate) fn note_fsync(&self, inode: &Inode<P>) {
        let notes = inode.notes();
        let written = u64::from(notes.written.load(Relaxed));
        if written == 0 {
            return;
        }
        notes.written.store(0, Relaxed);
        if written < self.tunable(Tunable::SyncThreshold) {
            let verdict = match notes.was_async.load(Relaxed) {
                true => Counter::AsyncWrong,
                false => Counter::SyncRight,
            };
            notes.was_async.store(false, Relaxed);
            self.store.stats().add(verdict, written);
        }
    }

    /// How many writes in a row that were not small lead up to this one, itself included.
    #[inline]
    fn size_counter(&self, op: &FileOp<'_, P>, offset: u64, len: u64) -> u8 {
        if len < self.tunable(Tunable::SmallWrite) {
            return 0;
        }
        let notes = op.inode().notes();
        let old = op.file().home(offset / BLOCK_SIZE).extent;
        let mut inherited = 0;
        if old.has_data() && 2 * len >= old.len * BLOCK_SIZE {
            inherited = old.counter;
        }
        if notes.stream_end.load(Relaxed) == offset {
            inherited = inherited.max(notes.stream_counter.load(Relaxed));
        }
        let counter = match len >= self.tunable(Tunable::LargeWrite) {
            true => MAX_SIZE_COUNTER,
            false => MAX_SIZE_COUNTER.min(inherited + 1),
        };
        notes.stream_end.store(offset.saturating_add(len), Relaxed);
        notes.stream_counter.store(counter, Relaxed);
        counter
    }

    /// The paper's counter starts at 0 for the first such write, and ours at 1.
    #[inline]
    fn is_large(&self, counter: u8) -> bool {
        u64::from(counter) > self.tunable(Tunable::SizeThreshold) + 1
    }

    /// Learns from a read, and says whether the file was read-dominated already.
    #[inline]
    pub(super) fn note_read(&self, op: &FileOp<'_, P>, from: Sources) -> bool {
        let (inode, shared) = (op.inode(), op.file().is_shared());
        let credit = self.count_read(Counter::ReadPmBytes, from.pm, shared)
            + self.count_read(Counter::ReadDiskBytes, from.disk, shared);
        if self.is_read_dominated(inode) {
            return true;
        }
        if credit > 0 {
            let read = &inode.notes().read;
            read.store(read.load(Relaxed) + credit.div_ceil(BLOCK_SIZE), Relaxed);
            if self.is_read_dominated(inode) {
                self.store.stats().add(Counter::ReadDominated, 1);
            }
        }
        false
    }

    /// Counts `bytes`, and returns how many to credit the file with.
    #[inline]
    fn count_read(&self, counter: Counter, bytes: u64, shared: bool) -> u64 {
        if bytes == 0 {
            return 0;
        }
        let before = self.store.stats().add(counter, bytes);
        if !shared {
            return bytes;
        }
        let samples = (before % READ_SAMPLE_BYTES + bytes) / READ_SAMPLE_BYTES;
        samples * READ_SAMPLE_BYTES
    }

    #[inline]
    pub(super) fn is_read_dominated(&self, inode: &Inode<P>) -> bool {
        let threshold = self.tunable(Tunable::ReadThreshold) * inode.size().div_ceil(BLOCK_SIZE);
        inode.notes().read.load(Relaxed) > threshold
    }

    /// What they think of a regular file.
    pub(crate) fn prediction(&self, inode: &Inode<P>) -> Result<Prediction> {
        inode.file()?;
        let notes = inode.notes();
        Ok(Prediction {
            synchronous: !notes.was_async.load(Relaxed),
            large_writes: self.is_large(notes.stream_counter.load(Relaxed)),
            read_dominated: self.is_read_dominated(inode),
        })
    }
}
