// SPDX-License-Identifier: GPL-2.0

//! Preallocation.

use super::{blocks_of, walk, Draft, FileOp, ALL_BLOCKS};
use crate::{
    format::{
        stamp_of, Addr, Extent, Run, Size, State, Time, MAX_EXTENT_BLOCKS, MAX_FILE_SIZE,
        MAX_RECORD_EXTENTS,
    },
    seam::Platform,
    store::{Fit, Priority, Request},
    Error, Result,
};
use core::ops::Range;

impl<P: Platform> FileOp<'_, P> {
    /// Returns the blocks of `bytes`, unless the volume cannot fill all the holes among them.
    pub(crate) fn check_preallocation(&self, bytes: &Range<u64>) -> Result<Range<u64>> {
        if bytes.end > MAX_FILE_SIZE {
            return Err(Error::TooBig);
        }
        let mut needed = 0;
        for entry in walk(blocks_of(bytes), |block| self.file.locate(block, 0)) {
            if entry.extent.state == State::Hole {
                needed += entry.extent.len;
            }
        }
        if needed > self.store.space().room_to_grow().max(0) as u64 {
            return Err(Error::NoSpace);
        }
        Ok(blocks_of(bytes))
    }

    /// Fills one record's worth of the holes in `blocks`, and returns the block that it reached.
    /// If that is their end, the file grows to at least `size`.
    pub(crate) fn preallocate(&self, blocks: &Range<u64>, size: u64, time: Time) -> Result<u64> {
        let file = self.file;
        let _alone = self.lock_alone()?;
        if file.is_unsynced(blocks.clone()) || size > file.size() {
            self.settle_locked(ALL_BLOCKS.end)?;
        }
        let mut draft = Draft::new(self, Priority::Data, stamp_of(time))?;
        let mut next = blocks.start;
        let mut goal = next
            .checked_sub(1)
            .and_then(|block| following(&file.home(block).extent));
        while next < blocks.end && draft.extents().len() + 1 < MAX_RECORD_EXTENTS {
            let mut extent = file.home(next).extent.clip(next..blocks.end);
            if extent.state == State::Hole {
                let run = self.place_unwritten(extent.len.min(MAX_EXTENT_BLOCKS), goal)?;
                extent = draft.push_run(next, run, State::Unwritten)?;
            }
            (next, goal) = (extent.end(), following(&extent));
        }
        let size = if next == blocks.end && size > file.size() {
            size
        } else {
            0
        };
        draft.priority = Priority::Metadata;
        draft.zero_tail(size)?;
        draft.commit(Size::AtLeast(size), Some(time))?;
        Ok(next)
    }

    fn place_unwritten(&self, blocks: u64, goal: Option<Addr>) -> Result<Run> {
        let request = Request {
            blocks,
            goal,
            fit: Fit::Compact,
        };
        let tier = self.inode.pin().unwrap_or(1);
        if tier > 0 {
            if let Ok(run) = self.store.allocate_disk_near(request, tier, Priority::Data) {
                return Ok(run);
            }
        }
        self.store.allocate_pm(request, Priority::Data)
    }
}

/// The address that would continue `extent`.
fn following(extent: &Extent) -> Option<Addr> {
    (extent.state != State::Hole).then(|| extent.run().end())
}
