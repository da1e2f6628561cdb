// SPDX-License-Identifier: GPL-2.0

//! One branch of an extent map: the routes to its children, and what is known of their extents.
//!
//! Only the holder of the tree's mutex changes a branch, except that any writer may forget a
//! summary. A reader of a branch that is changing may be led astray, and learns that at the leaf.

use super::{
    arena::NUMBER_BITS,
    leaf::made,
    summary::{Summary, SummaryCell},
};
use crate::{
    atomic::{AtomicU32, AtomicU64, Relaxed, SeqCst},
    seam::{Once, Runtime},
};

/// A branch takes 256 bytes in the kernel.
pub(super) const FANOUT: usize = 30;

/// A node, as its parent sees it.
#[derive(Clone, Copy)]
pub(super) struct Child {
    /// Its first block.
    pub(super) low: u64,
    pub(super) number: u32,
    pub(super) summary: Option<Summary>,
}

impl Child {
    /// A node that has just changed.
    pub(super) fn new(low: u64, number: u32) -> Self {
        Self {
            low,
            number,
            summary: None,
        }
    }
}

pub(super) struct Branch<R: Runtime> {
    count: AtomicU32,
    /// A bit for each child whose summary holds.
    known: AtomicU32,
    /// Made by the first search that comes.
    summaries: R::Once<[SummaryCell; FANOUT]>,
    /// Each is a child's first block, and below that its number.
    routes: [AtomicU64; FANOUT],
}

impl<R: Runtime> Default for Branch<R> {
    fn default() -> Self {
        Self {
            count: AtomicU32::new(0),
            known: AtomicU32::new(0),
            summaries: Default::default(),
            routes: Default::default(),
        }
    }
}

impl<R: Runtime> Branch<R> {
    #[inline]
    pub(super) fn len(&self) -> usize {
        (self.count.load(Relaxed) as usize).min(FANOUT)
    }

    /// The child that covers `block`.
    #[inline]
    pub(super) fn index_of(&self, block: u64) -> usize {
        let later = self.routes.get(1..self.len()).unwrap_or_default().iter();
        later
            .take_while(|route| route.load(Relaxed) >> NUMBER_BITS <= block)
            .count()
    }

    /// The first block of a child.
    #[inline]
    pub(super) fn low(&self, index: usize) -> u64 {
        self.routes[index].load(Relaxed) >> NUMBER_BITS
    }

    #[inline]
    pub(super) fn number(&self, index: usize) -> u32 {
        self.routes[index].load(Relaxed) as u32 & ((1 << NUMBER_BITS) - 1)
    }

    #[inline]
    pub(super) fn knows(&self, index: usize) -> bool {
        self.known.load(SeqCst) & (1 << index) != 0
    }

    pub(super) fn knows_all(&self) -> bool {
        self.known.load(SeqCst).trailing_ones() as usize >= self.len()
    }

    #[inline]
    pub(super) fn summary(&self, index: usize) -> Option<Summary> {
        let summaries = self.summaries.get().filter(|_| self.knows(index))?;
        Some(summaries[index].load())
    }

    /// The summary of all its children, if it has each one's.
    pub(super) fn sum_up(&self) -> Option<Summary> {
        let summaries = self.summaries.get().filter(|_| self.knows_all())?;
        let each = summaries[..self.len()].iter().map(SummaryCell::load);
        Some(each.fold(Summary::EMPTY, Summary::with))
    }

    pub(super) fn learn(&self, index: usize, summary: &Summary) {
        made(&self.summaries, Default::default)[index].store(summary);
        if !self.knows(index) {
            self.known.fetch_or(1 << index, SeqCst);
        }
    }

    /// Stores nothing unless the summary was known.
    #[inline]
    pub(super) fn forget(&self, index: usize) {
        if self.knows(index) {
            self.known.fetch_and(!(1 << index), SeqCst);
        }
    }

    fn child(&self, index: usize) -> Child {
        Child {
            low: self.low(index),
            number: self.number(index),
            summary: self.summary(index),
        }
    }

    /// Puts `child` in the place of another.
    pub(super) fn put(&self, index: usize, child: Child) {
        let route = (child.low << NUMBER_BITS) | u64::from(child.number);
        self.routes[index].store(route, Relaxed);
        match &child.summary {
            Some(summary) => self.learn(index, summary),
            None => self.forget(index),
        }
    }

    /// The branch is not full.
    pub(super) fn insert(&self, index: usize, child: Child) {
        let len = self.len();
        for later in (index..len).rev() {
            self.put(later + 1, self.child(later));
        }
        self.put(index, child);
        self.count.store(len as u32 + 1, Relaxed);
    }

    pub(super) fn remove(&self, index: usize) {
        let len = self.len();
        for later in index + 1..len {
            self.put(later - 1, self.child(later));
        }
        self.count.store(len as u32 - 1, Relaxed);
    }

    /// Hands all but the first `keep` children to the end of `other`, which has room.
    pub(super) fn hand_over(&self, keep: usize, other: &Self) {
        for index in keep..self.len() {
            other.insert(other.len(), self.child(index));
        }
        self.count.store(keep as u32, Relaxed);
    }
}
