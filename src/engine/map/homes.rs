// SPDX-License-Identifier: GPL-2.0

//! The map of a file's own places. Most files have one extent, so it starts inside the inode.

use super::{
    extents::{walk, ExtentMap},
    leaf::{Entry, Leaf},
};
use crate::{
    format::{Extent, State, MAX_FILE_BLOCKS},
    seam::{Lock, Runtime},
};
use core::ops::Range;

/// Room for one extent, however a change cuts it.
const FEW: usize = 3;

/// An [`ExtentMap`] that allocates nothing until it needs to.
pub(crate) struct Homes<R: Runtime> {
    /// Holds the extents while `many` is unused, and never changes after that. So a reader that
    /// has just missed the switch still finds the map as it was during its call.
    few: Leaf<R, FEW>,
    many: ExtentMap<R>,
}

impl<R: Runtime> Default for Homes<R> {
    fn default() -> Self {
        Self {
            few: Leaf::new(0..MAX_FILE_BLOCKS),
            many: ExtentMap::default(),
        }
    }
}

impl<R: Runtime> Homes<R> {
    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.many.is_full()
    }

    pub(crate) fn len(&self) -> u64 {
        match self.many.is_unused() {
            true => self.few.len() as u64,
            false => self.many.len(),
        }
    }

    #[inline]
    pub(crate) fn get(&self, block: u64) -> Entry {
        self.get_for_read(block, 0)
    }

    #[inline]
    pub(crate) fn get_for_read(&self, block: u64, stamp: u32) -> Entry {
        if !self.many.is_unused() || block >= MAX_FILE_BLOCKS {
            return self.many.get_for_read(block, stamp);
        }
        self.few.try_search(block, stamp).unwrap_or_else(|| {
            let _locked = self.few.lock.lock();
            self.few.search(block, stamp)
        })
    }

    pub(crate) fn range(&self, blocks: Range<u64>) -> impl Iterator<Item = Entry> + '_ {
        let mut in_many = self.many.cursor();
        let find = move |block| match self.many.is_unused() {
            true => self.get(block),
            false => in_many(block),
        };
        walk(blocks, find).filter(|it| it.extent.state != State::Hole)
    }

    #[inline]
    pub(crate) fn set(&self, entry: Entry, mut displaced: impl FnMut(Extent)) {
        if self.many.is_unused() && entry.extent.len > 0 {
            let _locked = self.few.lock.lock();
            if self.few.has_room() && self.many.is_unused() {
                return self.few.replace(entry, &mut displaced);
            }
            self.many.start_from(&self.few);
        }
        self.many.set(entry, displaced);
    }

    pub(crate) fn shift(&self, from: u64, to: u64) {
        self.as_many().shift(from, to);
    }

    pub(crate) fn spread(&self, leaves: usize) {
        self.as_many().spread(leaves);
    }

    fn as_many(&self) -> &ExtentMap<R> {
        let _locked = self.few.lock.lock();
        self.many.start_from(&self.few);
        &self.many
    }
}
