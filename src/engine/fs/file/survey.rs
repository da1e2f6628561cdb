// SPDX-License-Identifier: GPL-2.0

//! What can be asked of a whole file without walking it. The answers concern the blocks' homes.
//!
//! These take no range lock, so a file that is changing gives a blurred answer.

use super::{File, ALL_BLOCKS};
use crate::{
    format::{DeviceSet, Extent},
    fs::Inode,
    map::{Entry, Filter, Share},
    seam::Platform,
};
use core::ops::Range;

impl<P: Platform> File<P> {
    /// How much of it lies on `devices`, and how warm that is.
    pub(crate) fn share(&self, devices: DeviceSet) -> Option<Share> {
        self.extents.share(devices)
    }

    /// The homes in `blocks` that `filter` admits, cut to fit.
    pub(crate) fn find_homes(
        &self,
        blocks: Range<u64>,
        filter: Filter,
    ) -> impl Iterator<Item = Entry> + '_ {
        self.extents.find(blocks, filter)
    }

    /// A hole from `block` up to the next home that `filter` admits, unless that is the block's own.
    pub(crate) fn gap_before(&self, block: u64, filter: Filter) -> Option<Entry> {
        if filter.admits(&self.home(block)) {
            return None;
        }
        let next = self.find_homes(block + 1..ALL_BLOCKS.end, filter).next();
        let end = next.map_or(ALL_BLOCKS.end, |entry| entry.extent.start);
        Some(Extent::hole(block..end).into())
    }

    /// The first of `blocks` that holds data, cached or not.
    pub(super) fn first_data(&self, blocks: Range<u64>) -> Option<u64> {
        // In this order, since settling commits blocks before it takes them out of `unsynced`.
        let cached = self.unsynced.map.range(blocks.clone()).next();
        let cached = cached.map(|entry| entry.extent.start);
        let earlier = blocks.start..cached.unwrap_or(blocks.end);
        // Likewise, a checkpoint has an unwritten home count as written before the version goes.
        let version = self.journalled(earlier.clone()).next();
        let first = version.map(|entry| entry.extent.start).or(cached);
        let earlier = earlier.start..first.unwrap_or(earlier.end);
        self.extents.seek(earlier, true).or(first)
    }

    /// The first of `blocks` that holds no data.
    pub(super) fn first_hole(&self, mut blocks: Range<u64>) -> Option<u64> {
        loop {
            let block = self.extents.seek(blocks.clone(), false)?;
            let cached = self.unsynced.map.get(block).extent;
            let version = self.journal_entry(block).extent;
            blocks.start = match cached.has_data() {
                true => cached.end(),
                false if version.has_data() => version.end(),
                // It may have been settled or checkpointed just now.
                false if self.home(block).extent.has_data() => block,
                false => return Some(block),
            };
        }
    }

    /// Has the home of `block` count as written at `stamp`, in memory.
    pub(super) fn warm(&self, block: u64, stamp: u32) {
        self.extents.warm(block, stamp);
    }

    /// Readies a file that has just been loaded for the movers' searches.
    pub(in crate::fs) fn summarise(&self) {
        self.extents.summarise();
    }

    /// How many nodes of its map walks and searches have visited, since the last call.
    pub(crate) fn take_visits(&self) -> u64 {
        self.extents.take_visits()
    }
}

impl<P: Platform> Inode<P> {
    /// How many extents the homes of `blocks` make in memory. Neighbours may be contiguous.
    pub fn extents_in(&self, blocks: Range<u64>) -> u64 {
        self.file().map_or(0, |file| file.extents.count(blocks))
    }
}
