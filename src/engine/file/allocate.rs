// SPDX-License-Identifier: GPL-2.0

//! Preallocation.

use super::{blocks_of, walk, Draft, File, ALL_BLOCKS};
use crate::{
    format::{
        Addr, Extent, Run, Size, State, Time, MAX_EXTENT_BLOCKS, MAX_FILE_SIZE, MAX_RECORD_EXTENTS,
    },
    seam::Platform,
    space::{Fit, Priority, Request},
    volume::stamp_of,
    Error, Inode, Result, Volume,
};
use core::ops::Range;

impl<P: Platform> Volume<P> {
    /// Gives the holes in `bytes` blocks that read as zeros: on a disk, unless the file is pinned
    /// to PM or no disk has room. If `extend`, the file grows to include `bytes`.
    ///
    /// If it fails, some of the holes may have blocks.
    pub fn preallocate(
        &self,
        inode: &Inode<P>,
        bytes: Range<u64>,
        extend: bool,
        time: Time,
    ) -> Result {
        let file = inode.file()?;
        if bytes.end > MAX_FILE_SIZE {
            return Err(Error::TooBig);
        }
        let mut blocks = blocks_of(&bytes);
        let holes = walk(blocks.clone(), |block| file.locate(block, 0)).map(|entry| entry.extent);
        let needed: u64 = holes
            .filter(|it| it.state == State::Hole)
            .map(|it| it.len)
            .sum();
        if needed > self.usage().available_blocks {
            return Err(Error::NoSpace);
        }
        let size = if extend { bytes.end } else { 0 };
        loop {
            blocks.start =
                self.with_room(|| self.preallocate_some(inode, file, &blocks, size, time))?;
            self.review_log(inode);
            if blocks.is_empty() {
                return Ok(());
            }
        }
    }

    /// Commits one record's worth, and returns the block that it reached.
    fn preallocate_some(
        &self,
        inode: &Inode<P>,
        file: &File<P>,
        blocks: &Range<u64>,
        size: u64,
        time: Time,
    ) -> Result<u64> {
        let _alone = self.lock_alone(file);
        self.check_writable()?;
        if file.is_unsynced(blocks.clone()) || size > file.size() {
            self.settle_locked(inode, file, ALL_BLOCKS.end)?;
        }
        let mut draft = Draft::new(self, inode, Priority::Data, stamp_of(time))?;
        let mut next = blocks.start;
        let mut goal = next
            .checked_sub(1)
            .and_then(|block| following(&file.home(block).extent));
        while next < blocks.end && draft.extents().len() + 1 < MAX_RECORD_EXTENTS {
            let mut extent = file.home(next).extent.clip(next..blocks.end);
            if extent.state == State::Hole {
                let run = self.place_unwritten(inode, extent.len.min(MAX_EXTENT_BLOCKS), goal)?;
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

    fn place_unwritten(&self, inode: &Inode<P>, blocks: u64, goal: Option<Addr>) -> Result<Run> {
        let request = Request {
            blocks,
            goal,
            fit: Fit::Compact,
        };
        match inode.pin() {
            Some(0) => Err(Error::NoSpace),
            tier => self.allocate_disk_near(request, tier.unwrap_or(1)),
        }
        .or_else(|_| self.allocate_pm(request, Priority::Data))
    }
}

/// The address that would continue `extent`.
fn following(extent: &Extent) -> Option<Addr> {
    (extent.state != State::Hole).then(|| extent.run().end())
}
