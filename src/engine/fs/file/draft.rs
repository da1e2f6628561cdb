// SPDX-License-Identifier: GPL-2.0

//! New extents on their way to a commit.

use super::{bytes_of, within, FileOp};
use crate::{
    collections::SmallVec,
    format::{
        Addr, Extent, Record, Run, Size, State, Time, BLOCK_SIZE, HUGE_BLOCKS, MAX_EXTENT_BLOCKS,
    },
    seam::{Pins, Platform},
    store::{Fit, Priority, Request},
    Error, Result,
};
use core::ops::Range;

/// The extents of one map record. The caller holds their blocks exclusively.
///
/// Dropped without a commit, it frees the blocks that were allocated for it.
pub(super) struct Draft<'a, P: Platform> {
    pub(super) op: &'a FileOp<'a, P>,
    pub(super) priority: Priority,
    /// The stamp and the write-size counter of new extents.
    pub(super) stamp: u32,
    pub(super) counter: u8,
    extents: SmallVec<P, Extent, 4>,
}

impl<'a, P: Platform> Draft<'a, P> {
    #[inline]
    pub(super) fn new(op: &'a FileOp<'a, P>, priority: Priority, stamp: u32) -> Result<Self> {
        if op.file.extents.is_full() {
            return Err(Error::TooBig);
        }
        let extents = SmallVec::new(Extent::hole(0..0));
        Ok(Self {
            op,
            priority,
            stamp,
            counter: 0,
            extents,
        })
    }

    #[inline]
    pub(super) fn extents(&self) -> &[Extent] {
        &self.extents
    }

    /// Adds an extent. If the file does not have its blocks already, the draft now owns them.
    #[inline]
    pub(super) fn push(&mut self, extent: Extent) -> Result {
        self.extents
            .try_push(extent)
            .inspect_err(|_| self.give_back(&extent))
    }

    /// Like [`Draft::push`], but extends the last extent if this one continues it.
    pub(super) fn push_merging(&mut self, extent: Extent) -> Result {
        match self.extents.last_mut() {
            Some(last)
                if last.end() == extent.start
                    && last.run().end() == extent.addr
                    && last.state == extent.state
                    && last.len + extent.len <= MAX_EXTENT_BLOCKS =>
            {
                last.len += extent.len;
                last.stamp = last.stamp.max(extent.stamp);
                Ok(())
            }
            _ => self.push(extent),
        }
    }

    /// Adds `run` as the place of the file's blocks from `start`.
    #[inline]
    pub(super) fn push_run(&mut self, start: u64, run: Run, state: State) -> Result<Extent> {
        let extent = Extent {
            counter: self.counter,
            stamp: self.stamp,
            ..Extent::new(start, run, state)
        };
        self.push(extent).map(|()| extent)
    }

    /// Allocates PM for some of `blocks`, from the first on.
    #[inline]
    pub(super) fn allocate_pm(
        &mut self,
        blocks: Range<u64>,
        goal: Option<Addr>,
        state: State,
    ) -> Result<Extent> {
        let len = blocks.end - blocks.start;
        // What could be mapped as a huge page gets an aligned run if there is one.
        let huge = len >= HUGE_BLOCKS && blocks.start % HUGE_BLOCKS == 0;
        let request = match huge {
            true => Request::new(len, Fit::Stream),
            false => Request {
                goal,
                ..Request::new(len, Fit::Compact)
            },
        };
        let run = self.op.store.allocate_pm(request, self.priority)?;
        self.push_run(blocks.start, run, state)
    }

    /// Copies `bytes` of the file, as they now are, to their place in `extent`.
    #[inline]
    pub(super) fn fill(&self, extent: &Extent, bytes: Range<u64>) -> Result {
        let offset = extent.offset_of(bytes.start);
        self.op.copy_to_pm(bytes, offset)
    }

    /// Zeros `bytes`, which lie within one block, by copying the block.
    pub(super) fn zero_by_copy(&mut self, bytes: Range<u64>) -> Result {
        let block = bytes.start / BLOCK_SIZE;
        if bytes.is_empty() || !self.op.file.committed(block).extent.has_data() {
            return Ok(());
        }
        self.op.expect_readable(block..block + 1)?;
        self.op.unmap(block..block + 1, Pins::Wait)?;
        let copy = self.allocate_pm(block..block + 1, None, State::Written)?;
        let whole = bytes_of(&copy.blocks());
        self.fill(&copy, whole.start..bytes.start)?;
        self.op.store.io().zero(
            copy.offset_of(bytes.start),
            (bytes.end - bytes.start) as usize,
        );
        self.fill(&copy, bytes.end..whole.end)
    }

    /// Zeros the garbage in the file's last block that a size of `new_size` would expose.
    ///
    /// The caller holds that block, and it is not unsynced.
    #[inline]
    pub(super) fn zero_tail(&mut self, new_size: u64) -> Result {
        let size = self.op.file.size();
        let exposed = within(
            &(size..new_size),
            &(size..size.next_multiple_of(BLOCK_SIZE)),
        );
        if exposed.is_empty() {
            return Ok(());
        }
        match self.tail_in_place(size / BLOCK_SIZE)? {
            Some(tail) => {
                let len = (exposed.end - exposed.start) as usize;
                self.op.store.io().zero(tail.offset_of(exposed.start), len);
                Ok(())
            }
            None => self.zero_by_copy(exposed),
        }
    }

    /// The file's last block, if it is in PM or the journal, made ready to change beyond the end.
    #[inline]
    pub(super) fn tail_in_place(&mut self, block: u64) -> Result<Option<Extent>> {
        let entry = self.op.file.committed(block);
        if !(entry.extent.has_data() && entry.extent.addr.is_pm()) {
            return Ok(None);
        }
        let tail = Extent {
            stamp: self.stamp,
            ..entry.extent.clip(block..block + 1)
        };
        self.op.store.io().check_good(tail.run())?;
        // Restating the block warms it, and tells a mover that its copy is out of date.
        if entry.moving || entry.extent.stamp != self.stamp {
            self.push(tail)?;
        }
        Ok(Some(tail))
    }

    /// The record that the draft would commit.
    #[inline]
    pub(super) fn record(&self, size: Size, time: Option<Time>) -> Record<'_> {
        Record::Map {
            extents: &self.extents,
            size,
            time,
        }
    }

    /// Commits the extents and their data, and applies them.
    #[inline]
    pub(super) fn commit(&mut self, size: Size, time: Option<Time>) -> Result {
        self.commit_and(size, time, || ())
    }

    /// Like [`Draft::commit`], and runs `then` before the displaced blocks are freed.
    #[inline]
    pub(super) fn commit_and(
        &mut self,
        size: Size,
        time: Option<Time>,
        then: impl FnOnce(),
    ) -> Result {
        let (FileOp { store, inode, .. }, record) = (self.op, self.record(size, time));
        let priority = self.priority.for_log();
        store.commit(&[inode.log.stage(store, &record, priority)?]);
        let mut releaser = inode.releaser(store);
        inode.state.apply_to_file(&record, &mut releaser)?;
        then();
        drop(releaser);
        self.committed();
        Ok(())
    }

    /// Lets go of extents that the file now has.
    #[inline]
    pub(super) fn committed(&mut self) {
        self.op.note_gained(&self.extents);
        self.extents.clear();
    }

    fn give_back(&self, extent: &Extent) {
        let home = self.op.file.home(extent.start).extent;
        match extent.state {
            State::Hole => {}
            State::Journalled if self.op.file.has_in_journal(extent) => {}
            State::Journalled => self.op.store.journal().retire(extent.run(), None),
            _ if home.state != State::Hole && home.addr_of(extent.start) == extent.addr => {}
            _ => self.op.store.release(extent.run()),
        }
    }
}

impl<P: Platform> Drop for Draft<'_, P> {
    #[inline]
    fn drop(&mut self) {
        self.extents
            .iter()
            .for_each(|extent| self.give_back(extent));
    }
}
