// SPDX-License-Identifier: GPL-2.0

//! A map that most files never use, and that costs them one pointer.

use super::{leaf::made, tree::hole_from, Entry, ExtentTree};
use crate::{
    format::{Extent, State},
    seam::{Once, Runtime},
};
use core::ops::Range;

/// An [`ExtentTree`] that is made when it first holds something. Its calls are that one's.
pub(crate) struct ExtentMap<R: Runtime>(R::Once<ExtentTree<R>>);

impl<R: Runtime> Default for ExtentMap<R> {
    fn default() -> Self {
        Self(Default::default())
    }
}

impl<R: Runtime> ExtentMap<R> {
    /// Whether it has never held anything.
    #[inline]
    pub(crate) fn is_unused(&self) -> bool {
        self.0.get().is_none()
    }

    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.0.get().is_some_and(ExtentTree::is_full)
    }

    pub(crate) fn len(&self) -> u64 {
        self.0.get().map_or(0, ExtentTree::len)
    }

    #[inline]
    pub(crate) fn get(&self, block: u64) -> Entry {
        match self.0.get() {
            Some(tree) => tree.get(block),
            None => hole_from(block),
        }
    }

    pub(crate) fn range(&self, blocks: Range<u64>) -> impl Iterator<Item = Entry> + '_ {
        let mut entries = self.0.get().map(|tree| tree.range(blocks));
        core::iter::from_fn(move || entries.as_mut()?.next())
    }

    #[inline]
    pub(crate) fn set(&self, entry: Entry, displaced: impl FnMut(Extent)) {
        if entry.extent.state != State::Hole || !self.is_unused() {
            made(&self.0, ExtentTree::default).set(entry, displaced);
        }
    }

    pub(crate) fn shift(&self, from: u64, to: u64) {
        if let Some(tree) = self.0.get() {
            tree.shift(from, to);
        }
    }
}
