// SPDX-License-Identifier: GPL-2.0

//! Splitting and merging the nodes of an extent map.
//!
//! A full leaf first shares with a neighbour, which keeps leaves about four fifths full. A node
//! whose extents change hands loses its summary. Those above it still hold.

use super::{
    branch::{Branch, Child, FANOUT},
    index::{Index, Spare, Step},
    leaf::{made, LaterLeaf, Leaf, LEAF_CELLS},
    totals::Tally,
};
use crate::{
    atomic::{fence, Relaxed, SeqCst},
    seam::{Lock, Runtime},
};

/// The most extents that one change adds: one in the middle of another makes three of it.
const GROWTH: usize = 2;

/// A leaf with no more extents than this looks for a neighbour to join.
pub(super) const SPARSE_LEAF: usize = LEAF_CELLS / 3;

/// Likewise for a branch's children.
const SPARSE_BRANCH: usize = FANOUT / 3;

/// The right to change a tree's shape.
pub(super) struct Reshaper<'a, R: Runtime> {
    first: &'a Leaf<R>,
    index: &'a Index<R>,
    spare: &'a mut Spare<R>,
}

impl<R: Runtime> Index<R> {
    /// Runs `work` with the tree's mutex, so that those who forget summaries notice.
    #[cold]
    pub(super) fn reshape(&self, first: &Leaf<R>, work: impl FnOnce(&mut Reshaper<'_, R>)) {
        let spare = &mut *self.spare.lock();
        self.version.fetch_add(1, SeqCst);
        fence(SeqCst);
        work(&mut Reshaper {
            first,
            index: self,
            spare,
        });
        self.version.fetch_add(1, SeqCst);
    }
}

impl<'a, R: Runtime> Reshaper<'a, R> {
    fn leaf(&self, parent: &Branch<R>, index: usize) -> &'a Leaf<R> {
        self.index.leaf_under(self.first, parent, index)
    }

    /// Makes more room in the leaf that covers `block`, unless someone has.
    pub(super) fn make_room(&mut self, block: u64) {
        let Step { branch, index } = self.index.descend(block, drop);
        let shared = pairs_round(branch, index).any(|left| self.share(branch, left, index == left));
        if shared {
            return;
        }
        self.split_leaf(block, |leaf| {
            let len = leaf.len();
            // Appends leave full leaves behind them.
            let given = match leaf.position(block) + 1 >= len {
                true => 1,
                false => LEAF_CELLS / 2,
            };
            (leaf.room() < GROWTH).then(|| len - given)
        });
    }

    /// Moves extents between leaf `left` of `parent` and the next, if one is full and the other can
    /// spare the room. Says whether the one that was full has room now.
    fn share(&self, parent: &Branch<R>, left: usize, is_left_full: bool) -> bool {
        let (lower, upper) = (self.leaf(parent, left), self.leaf(parent, left + 1));
        let _locked = (lower.lock.lock(), upper.lock.lock_nested(1));
        let (full, other) = match is_left_full {
            true => (lower, upper),
            false => (upper, lower),
        };
        if full.room() >= GROWTH {
            return true;
        }
        let moved = other.room().min(LEAF_CELLS) / 2;
        if moved < GROWTH {
            return false;
        }
        match is_left_full {
            true => lower.rebalance(upper, lower.len() - moved),
            false => lower.rebalance(upper, lower.len() + moved),
        }
        parent.forget(left);
        let number = parent.number(left + 1);
        parent.put(left + 1, Child::new(upper.blocks().start, number));
        true
    }

    /// Splits the leaf that covers `block`, if `keep` says how many extents are to stay in it.
    pub(super) fn split_leaf(&mut self, block: u64, keep: impl FnOnce(&Leaf<R>) -> Option<usize>) {
        let Step { branch, index } = self.split_full_branches(block);
        let lower = self.leaf(branch, index);
        let _locked = lower.lock.lock();
        let Some(keep) = keep(lower) else { return };
        let number = self.spare.leaves.take();
        let upper: &Leaf<R> = self.index.leaves.make(number, || LaterLeaf::new(0..0));
        let _upper_locked = upper.lock.lock_nested(1);
        upper.place_at(lower.blocks().end);
        lower.rebalance(upper, keep);
        branch.forget(index);
        branch.insert(index + 1, Child::new(upper.blocks().start, number));
        self.index.leaf_count.fetch_add(1, Relaxed);
    }

    /// Goes down to the leaf that covers `block`, and leaves room in each branch on the way.
    fn split_full_branches(&mut self, block: u64) -> Step<'a, R> {
        let mut branch = &self.index.root;
        if branch.len() == FANOUT {
            let (number, child) = self.new_branch();
            branch.hand_over(0, child);
            branch.insert(0, Child::new(0, number));
            self.index.height.fetch_add(1, Relaxed);
        }
        for _ in 1..self.index.height() {
            let index = branch.index_of(block);
            let lower = self.index.branch_under(branch, index);
            if lower.len() == FANOUT {
                let appends = lower.index_of(block) == FANOUT - 1;
                let (number, upper) = self.new_branch();
                lower.hand_over(if appends { FANOUT - 2 } else { FANOUT / 2 }, upper);
                branch.forget(index);
                branch.insert(index + 1, Child::new(upper.low(0), number));
            }
            branch = self.index.branch_under(branch, branch.index_of(block));
        }
        let index = branch.index_of(block);
        Step { branch, index }
    }

    fn new_branch(&mut self) -> (u32, &'a Branch<R>) {
        let number = self.spare.branches.take();
        let arena = made(&self.index.branches, Default::default);
        (number, arena.make(number, Branch::default))
    }

    /// Joins the sparse nodes on the way to `block` to their neighbours.
    pub(super) fn merge_towards(&mut self, block: u64) {
        while self.merge_one(block) {}
    }

    fn merge_one(&mut self, block: u64) -> bool {
        let path = self.index.path_to(block);
        for (level, &Step { branch, index }) in path.steps().iter().rev().enumerate() {
            let merged = pairs_round(branch, index).any(|left| match level {
                0 => self.merge_leaves(branch, left),
                _ => self.merge_branches(branch, left),
            });
            if merged {
                return true;
            }
        }
        self.lower_root()
    }

    /// Merges leaf `left` of `parent` with the next, if that is worth it.
    fn merge_leaves(&mut self, parent: &Branch<R>, left: usize) -> bool {
        let index = self.index;
        let (lower, upper) = (self.leaf(parent, left), self.leaf(parent, left + 1));
        let _locked = (lower.lock.lock(), upper.lock.lock_nested(1));
        let (seam, sparser) = (lower.len(), lower.len().min(upper.len()));
        let is_wanted = index.leaf_count.load(Relaxed) <= index.wanted_leaves.load(Relaxed);
        let fits = upper.len() + GROWTH <= lower.room();
        if sparser > 0 && (sparser > SPARSE_LEAF || is_wanted || !fits) {
            return false;
        }
        lower.rebalance(upper, seam + upper.len());
        self.spare.leaves.give_back(parent.number(left + 1));
        parent.remove(left + 1);
        parent.forget(left);
        index.leaf_count.fetch_sub(1, Relaxed);
        if sparser > 0 {
            // The boundary may have cut one extent in two.
            let mut tally = Tally::new(Some(&index.totals));
            lower.replace(lower.entry(seam), &mut tally, &mut drop);
            if tally.finish() {
                index.forget_along(lower.blocks().start);
            }
        }
        true
    }

    /// Merges branch `left` of `parent` with the next, if that is worth it.
    fn merge_branches(&mut self, parent: &Branch<R>, left: usize) -> bool {
        let [lower, upper] = [left, left + 1].map(|it| self.index.branch_under(parent, it));
        if lower.len().min(upper.len()) > SPARSE_BRANCH || lower.len() + upper.len() >= FANOUT {
            return false;
        }
        upper.hand_over(0, lower);
        self.spare.branches.give_back(parent.number(left + 1));
        parent.remove(left + 1);
        parent.forget(left);
        true
    }

    /// Has the root take the place of its only child.
    fn lower_root(&mut self) -> bool {
        let root = &self.index.root;
        if root.len() > 1 || self.index.height() == 1 {
            return false;
        }
        let child = self.index.branch_under(root, 0);
        self.spare.branches.give_back(root.number(0));
        root.remove(0);
        child.hand_over(0, root);
        self.index.height.fetch_sub(1, Relaxed);
        true
    }
}

/// The first of each pair of neighbours to which child `index` of `parent` belongs.
fn pairs_round<R: Runtime>(parent: &Branch<R>, index: usize) -> core::ops::Range<usize> {
    index.saturating_sub(1)..(index + 1).min(parent.len() - 1)
}
