// SPDX-License-Identifier: GPL-2.0

//! All of a map but its first leaf, and the way down through it.

use super::{
    arena::{Arena, Numbers, NUMBER_BITS},
    branch::{Branch, Child},
    leaf::{LaterLeaf, Leaf},
    totals::Totals,
};
use crate::{
    atomic::{AtomicU32, Relaxed},
    seam::{Lock, LockClass, Once, Runtime},
};

/// Leaves room for what the writes in flight can still add.
const MAX_LEAVES: u32 = 15 << (NUMBER_BITS - 4);

/// A level takes about ten splits of the one below for each of its own, so this is out of reach.
const MAX_HEIGHT: usize = 14;

/// The number by which branches know the first leaf.
const FIRST_LEAF: u32 = 0;

pub(super) struct Index<R: Runtime> {
    /// The tree's mutex. It is held to change a branch, before any leaf's.
    pub(super) spare: R::Mutex<Spare<R>>,
    /// Odd while nodes are being split or merged.
    pub(super) version: AtomicU32,
    /// The levels of branches, the root's included.
    pub(super) height: AtomicU32,
    pub(super) leaf_count: AtomicU32,
    /// Leaves that hold anything are not merged while there are no more than this.
    pub(super) wanted_leaves: AtomicU32,
    /// The nodes that walks and searches have moved on to, since anyone asked.
    pub(super) visits: AtomicU32,
    pub(super) root: Branch<R>,
    pub(super) branches: R::Once<Arena<R, Branch<R>>>,
    pub(super) leaves: Arena<R, LaterLeaf<R>>,
    pub(super) totals: Totals<R>,
}

/// Which nodes are not in the tree.
pub(super) struct Spare<R: Runtime> {
    pub(super) leaves: Numbers<R>,
    pub(super) branches: Numbers<R>,
}

/// A child of a branch.
pub(super) struct Step<'a, R: Runtime> {
    pub(super) branch: &'a Branch<R>,
    pub(super) index: usize,
}

/// The steps from the root to a leaf.
pub(super) struct Path<'a, R: Runtime> {
    steps: [Step<'a, R>; MAX_HEIGHT],
    len: usize,
}

impl<'a, R: Runtime> Path<'a, R> {
    pub(super) fn steps(&self) -> &[Step<'a, R>] {
        &self.steps[..self.len]
    }
}

impl<R: Runtime> Index<R> {
    /// The index of a map that has only `first`, whose mutex the caller holds.
    pub(super) fn over(first: &Leaf<R>) -> Self {
        let spare = Spare {
            leaves: Numbers::default(),
            branches: Numbers::default(),
        };
        let index = Self {
            spare: Lock::new(spare, LockClass::ExtentTree),
            version: AtomicU32::new(0),
            height: AtomicU32::new(1),
            leaf_count: AtomicU32::new(1),
            wanted_leaves: AtomicU32::new(1),
            visits: AtomicU32::new(0),
            root: Branch::default(),
            branches: Default::default(),
            leaves: Arena::default(),
            totals: Totals::of(first.entries()),
        };
        index.root.insert(0, Child::new(0, FIRST_LEAF));
        index
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.leaf_count.load(Relaxed) >= MAX_LEAVES
    }

    #[inline]
    pub(super) fn height(&self) -> usize {
        self.height.load(Relaxed) as usize
    }

    /// A child that is a branch. A route that is out of date may lead back to the root.
    #[inline]
    pub(super) fn branch_under<'a>(&'a self, parent: &Branch<R>, index: usize) -> &'a Branch<R> {
        let found = self
            .branches
            .get()
            .and_then(|it| it.get(parent.number(index)));
        found.unwrap_or(&self.root)
    }

    /// A child that is a leaf.
    #[inline]
    pub(super) fn leaf_under<'a>(
        &'a self,
        first: &'a Leaf<R>,
        parent: &Branch<R>,
        index: usize,
    ) -> &'a Leaf<R> {
        match self.leaves.get(parent.number(index)) {
            Some(leaf) => leaf,
            None => first,
        }
    }

    /// Goes down towards `block`, and returns the last step, to a leaf. `passed` sees the others.
    /// Without the tree's mutex the way may be wrong.
    #[inline]
    pub(super) fn descend<'a>(
        &'a self,
        block: u64,
        mut passed: impl FnMut(Step<'a, R>),
    ) -> Step<'a, R> {
        let mut branch = &self.root;
        for _ in 1..self.height() {
            let index = branch.index_of(block);
            passed(Step { branch, index });
            branch = self.branch_under(branch, index);
        }
        let index = branch.index_of(block);
        Step { branch, index }
    }

    /// Like [`Index::descend`], keeping every step.
    pub(super) fn path_to(&self, block: u64) -> Path<'_, R> {
        let (branch, mut len) = (&self.root, 0);
        let mut steps = core::array::from_fn(|_| Step { branch, index: 0 });
        let last = self.descend(block, |step| {
            steps[len] = step;
            len += 1;
        });
        steps[len] = last;
        Path {
            steps,
            len: len + 1,
        }
    }

    #[inline]
    pub(super) fn note_visit(&self) {
        self.visits.fetch_add(1, Relaxed);
    }
}
