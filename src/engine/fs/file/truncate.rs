// SPDX-License-Identifier: GPL-2.0

//! Changing a file's size, and removing or moving ranges of it.

use super::{blocks_of, within, Draft, FileOp, ALL_BLOCKS};
use crate::{
    format::{stamp_of, Extent, Record, Size, Time, BLOCK_SIZE, MAX_FILE_BLOCKS, MAX_FILE_SIZE},
    fs::{inode::Change, AttrChange},
    seam::{Cache, Pins, Platform},
    store::Priority,
    Error, Result,
};
use core::ops::Range;

impl<P: Platform> FileOp<'_, P> {
    /// Sets the size and `attrs` together.
    pub(crate) fn truncate(&self, size: u64, attrs: &AttrChange<'_>) -> Result {
        if size > MAX_FILE_SIZE {
            return Err(Error::TooBig);
        }
        let Self {
            store, inode, file, ..
        } = *self;
        let _alone = self.lock_alone()?;
        let grows = size > file.size();
        let priority = match size {
            _ if grows => Priority::Metadata,
            0 => Priority::FREEING,
            _ => Priority::Trim,
        };
        let mut draft = Draft::new(self, priority, stamp_of(attrs.ctime))?;

        let cut = size.div_ceil(BLOCK_SIZE)..MAX_FILE_BLOCKS;
        self.settle_locked(cut.start)?;
        if grows {
            draft.zero_tail(size)?;
        } else if size < MAX_FILE_SIZE {
            self.expect_idle(size / BLOCK_SIZE..cut.end)?;
            self.unmap(size / BLOCK_SIZE..cut.end, Pins::Wait)?;
            if file.homes(cut.clone()).next().is_some() {
                draft.push(Extent::hole(cut.clone()))?;
            }
        }

        let mut change = Change::begin(store, [inode])?;
        change.append(inode, draft.record(Size::Exactly(size), None))?;
        attrs.add_to(&mut change, inode)?;
        change.commit_with(priority, || self.discard_unsynced(cut.start))?;
        drop(change);
        draft.committed();
        if !grows {
            inode.cache().cut(size..u64::MAX);
            inode.expect_garbage();
        }
        Ok(())
    }

    /// Makes `bytes` a hole, keeping the size.
    pub(crate) fn punch_hole(&self, bytes: Range<u64>, time: Time) -> Result {
        let Self { inode, file, .. } = *self;
        let bytes = within(&bytes, &(0..MAX_FILE_SIZE));
        let _alone = self.lock_alone()?;
        if file.is_unsynced(blocks_of(&bytes)) {
            self.settle_locked(ALL_BLOCKS.end)?;
        }
        self.expect_idle(blocks_of(&bytes))?;
        let size = file.size();
        // Nothing after the end of the file need be kept, so a hole that reaches it takes
        // the last block whole.
        let end = if bytes.end >= size {
            bytes.end.max(size.next_multiple_of(BLOCK_SIZE))
        } else {
            bytes.end
        };
        let whole = within(
            &(bytes.start.div_ceil(BLOCK_SIZE)..end / BLOCK_SIZE),
            &ALL_BLOCKS,
        );
        let head = bytes.start..bytes.end.min(whole.start * BLOCK_SIZE);
        let tail = whole.end * BLOCK_SIZE..bytes.end;

        let mut draft = Draft::new(self, Priority::Trim, stamp_of(time))?;
        for edge in [head, tail].map(|edge| within(&edge, &(0..size))) {
            // The copy of a block in PM takes no more than it frees.
            let in_pm = file.committed(edge.start / BLOCK_SIZE).extent.is_pm_data();
            draft.priority = if in_pm {
                Priority::Trim
            } else {
                Priority::Metadata
            };
            draft.zero_by_copy(edge)?;
        }
        draft.priority = Priority::Trim;
        if !whole.is_empty() {
            self.unmap(whole.clone(), Pins::Wait)?;
            draft.push(Extent::hole(whole.clone()))?;
        }
        draft.commit(Size::AtLeast(0), Some(time))?;
        inode.cache().cut(bytes);
        inode.expect_garbage();
        Ok(())
    }

    /// Moves what lies from byte `from` on, which is within the file, to start at byte `to`.
    pub(crate) fn shift(&self, from: u64, to: u64, time: Time) -> Result {
        let Self {
            store, inode, file, ..
        } = *self;
        let _alone = self.lock_alone()?;
        if from == to || (from | to) % BLOCK_SIZE != 0 || from >= file.size() {
            return Err(Error::Invalid);
        }
        let size = to.saturating_add(file.size() - from);
        let (from, to) = (from / BLOCK_SIZE, to / BLOCK_SIZE);
        if size > MAX_FILE_SIZE || !file.can_shift(from, to) {
            return Err(Error::TooBig);
        }
        if file.loans.is_lent(from.min(to)..ALL_BLOCKS.end) {
            return Err(Error::Pinned);
        }
        self.settle_locked(ALL_BLOCKS.end)?;
        self.expect_idle(ALL_BLOCKS)?;
        self.unmap(from.min(to)..ALL_BLOCKS.end, Pins::Wait)?;
        // Extents that it has yet to restate could move to where it has been.
        inode.log.set_renewal(None);
        let mut change = Change::begin(store, [inode])?;
        change.append(
            inode,
            Record::Shift {
                from,
                to,
                size,
                time,
            },
        )?;
        change.commit(Priority::Metadata)?;
        drop(change);
        inode.cache().cut(0..u64::MAX);
        Ok(())
    }
}
