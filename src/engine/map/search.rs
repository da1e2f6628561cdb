// SPDX-License-Identifier: GPL-2.0

//! Searching by the summaries, and keeping them true.
//!
//! A writer only forgets the summaries above its leaf, which seldom takes a store, and no lock. The
//! next search that comes that way works them out again. So a search pays for what has changed
//! since the last one and for what it finds, and a file that nobody searches pays nothing.

use super::{
    index::{Index, Step},
    leaf::Leaf,
    summary::Summary,
};
use crate::{
    atomic::{fence, SeqCst},
    format::MAX_FILE_BLOCKS,
    seam::{Lock, Runtime},
};
use core::ops::Range;

impl<R: Runtime> Index<R> {
    /// Forgets the summaries that cover `block`, whose leaf the caller has changed and unlocked.
    pub(super) fn forget(&self, block: u64) {
        let version = self.version.load(SeqCst);
        self.forget_along(block);
        fence(SeqCst);
        if version & 1 != 0 || self.version.load(SeqCst) != version {
            let _shape = self.spare.lock();
            self.forget_along(block);
        }
    }

    /// From the bottom up, for the sake of [`Index::sum_up`].
    pub(super) fn forget_along(&self, block: u64) {
        for step in self.path_to(block).steps().iter().rev() {
            step.branch.forget(step.index);
        }
    }

    /// Goes on from `block`, past each node whose blocks and summary `can_skip` accepts, and returns
    /// the rest of the leaf at which that ends. To hold the tree's mutex briefly it also stops at
    /// the end of a branch, and then returns no blocks.
    pub(super) fn skip(
        &self,
        first: &Leaf<R>,
        block: u64,
        mut can_skip: impl FnMut(Range<u64>, &Summary) -> bool,
    ) -> Range<u64> {
        let _shape = self.spare.lock();
        self.note_visit();
        let (mut branch, mut rest) = (&self.root, block..MAX_FILE_BLOCKS);
        for level in (0..self.height()).rev() {
            let blocks_of = |index| match index + 1 < branch.len() {
                true => branch.low(index)..branch.low(index + 1),
                false => branch.low(index)..rest.end,
            };
            let is_entered = |&index: &usize| {
                let summary = branch.summary(index);
                summary.is_none_or(|summary| !can_skip(blocks_of(index), &summary))
            };
            let Some(index) = (branch.index_of(rest.start)..branch.len()).find(is_entered) else {
                self.sum_up(rest.start);
                return rest.end..rest.end;
            };
            rest = rest.start.max(branch.low(index))..blocks_of(index).end;
            if level > 0 {
                branch = self.branch_under(branch, index);
            } else if !branch.knows(index) {
                let leaf = self.leaf_under(first, branch, index);
                // Whoever changes the leaf next will find that it has to forget.
                let locked = leaf.lock.lock();
                let summary = leaf.entries().fold(Summary::EMPTY, Summary::with_entry);
                branch.learn(index, &summary);
                drop(locked);
                self.sum_up(rest.start);
            }
        }
        rest
    }

    /// Gives the branches above `block` their summaries, as far up as all is known. The caller
    /// holds the tree's mutex.
    fn sum_up(&self, block: u64) {
        for pair in self.path_to(block).steps().windows(2).rev() {
            let (Step { branch, index }, child) = (&pair[0], pair[1].branch);
            if branch.knows(*index) {
                continue;
            }
            if let Some(summary) = child.sum_up() {
                branch.learn(*index, &summary);
                // A writer may have passed both in the meantime.
                if !child.knows_all() {
                    branch.forget(*index);
                }
            }
        }
    }
}
