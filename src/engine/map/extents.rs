// SPDX-License-Identifier: GPL-2.0

//! A map from file blocks to extents that many threads can use at once.
//!
//! Leaves divide the file between them. A sorted table of routes leads to the leaves, but is only
//! a hint: each leaf says which blocks it covers. So lookups take no lock and store nothing, and
//! writers meet only if they change the same leaf. Nothing is freed before the map is, which is
//! what lets a reader follow a route that has just gone stale.

use super::leaf::{Entry, Leaf};
use crate::{
    atomic::{Acquire, AtomicU64, AtomicUsize, Relaxed, Release},
    format::{Extent, State, MAX_FILE_BLOCKS},
    seam::{Lock, LockClass, Once, Runtime, Vector},
};
use core::ops::Range;

/// A route is a leaf's first block, and below that its number.
const LEAF_BITS: u32 = 24;

/// Leaves room for what the writes in flight can still add.
const MAX_LEAVES: usize = 1 << (LEAF_BITS - 1);

pub(crate) struct ExtentMap<R: Runtime> {
    /// Leaf 0, which always starts at block 0.
    first: R::Once<Leaf<R>>,
    rest: R::Once<Tree<R>>,
}

struct Tree<R: Runtime> {
    /// Held to split or retire a leaf, before any leaf's mutex.
    spare: R::Mutex<SpareLeaves<R>>,
    levels: [R::Once<Level<R>>; LEAF_BITS as usize],
    /// The last level made. Its routes are the current ones.
    top: AtomicUsize,
    routes: AtomicUsize,
}

/// Level `n` has leaves `2^n..2^(n+1)`, and room for routes to those and all earlier ones.
struct Level<R: Runtime> {
    leaves: R::Vec<R::Once<Leaf<R>>>,
    routes: R::Vec<AtomicU64>,
}

struct SpareLeaves<R: Runtime> {
    retired: R::Vec<usize>,
    next: usize,
}

impl<R: Runtime> Default for ExtentMap<R> {
    fn default() -> Self {
        Self {
            first: Default::default(),
            rest: Default::default(),
        }
    }
}

impl<R: Runtime> ExtentMap<R> {
    /// Whether it has never held anything.
    #[inline]
    pub(crate) fn is_unused(&self) -> bool {
        self.first.get().is_none()
    }

    /// Gives the map the extents of `leaf`, if it is unused. The caller holds that leaf's mutex.
    #[cold]
    pub(super) fn start_from<const CELLS: usize>(&self, leaf: &Leaf<R, CELLS>) {
        if self.is_unused() {
            self.first.set(Leaf::copy_of(leaf));
        }
    }

    /// Whether it can take no more extents.
    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.rest
            .get()
            .is_some_and(|tree| tree.routes.load(Relaxed) >= MAX_LEAVES)
    }

    /// How many extents it holds. Exact if nobody is changing it.
    pub(crate) fn len(&self) -> u64 {
        let routes = self.rest.get().map_or(&[][..], Tree::routes);
        let rest = routes
            .iter()
            .filter_map(|route| self.rest.get()?.leaf(route.load(Relaxed)));
        self.first
            .get()
            .into_iter()
            .chain(rest)
            .map(|leaf| leaf.len() as u64)
            .sum()
    }

    /// The whole extent that holds `block`, or some of the hole from `block` on.
    #[inline]
    pub(crate) fn get(&self, block: u64) -> Entry {
        self.get_for_read(block, 0)
    }

    /// Like [`ExtentMap::get`], and notes that the extent was read at `stamp`.
    #[inline]
    pub(crate) fn get_for_read(&self, block: u64, stamp: u32) -> Entry {
        match self.first.get() {
            Some(first) if block < MAX_FILE_BLOCKS => self
                .route(first, block)
                .try_search(block, stamp)
                .unwrap_or_else(|| self.with_leaf(first, block, |leaf| leaf.search(block, stamp))),
            _ => Extent::hole(block..MAX_FILE_BLOCKS.max(block.saturating_add(1))).into(),
        }
    }

    /// Like [`ExtentMap::get`] for one block after another. It finds each leaf only once.
    pub(super) fn cursor(&self) -> impl FnMut(u64) -> Entry + '_ {
        let mut leaf: Option<&Leaf<R>> = None;
        move |block| {
            leaf = leaf
                .filter(|leaf| leaf.blocks().contains(&block))
                .or_else(|| Some(self.route(self.first.get()?, block)));
            leaf.and_then(|leaf| leaf.try_search(block, 0))
                .unwrap_or_else(|| self.get(block))
        }
    }

    /// The extents within `blocks`, cut to fit, without the holes. The map may change meanwhile.
    pub(crate) fn range(&self, blocks: Range<u64>) -> impl Iterator<Item = Entry> + '_ {
        walk(blocks, self.cursor()).filter(|it| it.extent.state != State::Hole)
    }

    /// Puts `entry` in place of what its blocks held, which goes to `displaced`.
    #[inline]
    pub(crate) fn set(&self, entry: Entry, mut displaced: impl FnMut(Extent)) {
        let first = match self.first.get() {
            Some(first) => first,
            None if entry.extent.state == State::Hole => return,
            None => self.first.set(Leaf::new(0..MAX_FILE_BLOCKS)),
        };
        let mut blocks = entry.extent.blocks();
        while !blocks.is_empty() {
            let block = blocks.start;
            let outcome = self.with_leaf(first, block, |leaf| {
                let end = blocks.end.min(leaf.blocks().end);
                leaf.has_room().then(|| {
                    leaf.replace(entry.clip(block..end), &mut displaced);
                    (end, leaf.len() == 0 && leaf.blocks().start > 0)
                })
            });
            let Some((end, emptied)) = outcome else {
                self.split(first, block, |leaf| leaf.cut_for_room(block));
                continue;
            };
            if emptied {
                self.retire(first, block);
            }
            blocks.start = end;
        }
    }

    /// Moves the extents from block `from` on to start from `to`, where nothing may be in the way.
    /// Nobody else may be changing the map.
    pub(crate) fn shift(&self, from: u64, to: u64) {
        let mut moving = R::Vec::<Entry>::default();
        self.range(from..MAX_FILE_BLOCKS)
            .for_each(|entry| moving.push(entry));
        self.set(Extent::hole(from..MAX_FILE_BLOCKS).into(), drop);
        for Entry { extent, .. } in moving.iter() {
            self.set(
                Extent {
                    start: extent.start - from + to,
                    ..*extent
                }
                .into(),
                drop,
            );
        }
    }

    /// The leaf that probably covers `block`.
    #[inline]
    fn route<'a>(&'a self, first: &'a Leaf<R>, block: u64) -> &'a Leaf<R> {
        let found = self.rest.get().and_then(|tree| {
            let routes = tree.routes();
            tree.leaf(routes[..routes_up_to(routes, block)].last()?.load(Relaxed))
        });
        found.unwrap_or(first)
    }

    /// Runs `work` with the leaf that covers `block` locked.
    #[inline]
    fn with_leaf<T>(&self, first: &Leaf<R>, block: u64, work: impl FnOnce(&Leaf<R>) -> T) -> T {
        loop {
            let leaf = self.route(first, block);
            let locked = leaf.lock.lock();
            if leaf.blocks().contains(&block) {
                return work(leaf);
            }
            drop(locked);
            // Wait for whoever is changing the routes.
            drop(self.rest.get().map(|tree| tree.spare.lock()));
        }
    }

    /// Divides the extents between about `leaves` leaves, if they are in fewer. Otherwise the
    /// writers of a shared file with few extents would all meet at one leaf.
    pub(crate) fn spread(&self, leaves: usize) {
        let Some(first) = self.first.get() else {
            return;
        };
        let count = || 1 + self.rest.get().map_or(0, |tree| tree.routes().len());
        let mut before = 0;
        while (before + 1..leaves).contains(&count()) {
            before = count();
            let mut block = 0;
            while block < MAX_FILE_BLOCKS {
                let end = self.with_leaf(first, block, |leaf| leaf.blocks().end);
                self.split(first, block, |leaf| {
                    Some(leaf.len() / 2).filter(|&half| half > 0)
                });
                block = end;
            }
        }
    }

    /// Splits the leaf that covers `block`, if `keep` says how many extents are to stay in it.
    #[cold]
    fn split(&self, first: &Leaf<R>, block: u64, keep: impl FnOnce(&Leaf<R>) -> Option<usize>) {
        let tree = self
            .rest
            .get()
            .unwrap_or_else(|| self.rest.set(Tree::new()));
        let mut spare = tree.spare.lock();
        let leaf = self.route(first, block);
        let _locked = leaf.lock.lock();
        let Some(keep) = keep(leaf) else { return };
        let (number, upper) = tree.unused_leaf(&mut spare);
        let _upper_locked = upper.lock.lock_nested(1);
        leaf.split_into(upper, keep);
        tree.insert_route((upper.blocks().start << LEAF_BITS) | number as u64);
    }

    /// Gives the blocks of the leaf that covers `block` to the one before, if it is still empty.
    #[cold]
    fn retire(&self, first: &Leaf<R>, block: u64) {
        let Some(tree) = self.rest.get() else { return };
        let mut spare = tree.spare.lock();
        let empty = self.route(first, block);
        let Some(before) = empty.blocks().start.checked_sub(1) else {
            return;
        };
        let previous = self.route(first, before);
        let _locked = (previous.lock.lock(), empty.lock.lock_nested(1));
        if empty.len() == 0 {
            previous.absorb(empty);
            spare.retired.push(tree.remove_route(block));
        }
    }
}

/// Covers `blocks` with the entries that `find` gives, holes included, cut to fit.
#[inline]
pub(crate) fn walk(
    mut blocks: Range<u64>,
    mut find: impl FnMut(u64) -> Entry,
) -> impl Iterator<Item = Entry> {
    core::iter::from_fn(move || {
        let entry = (!blocks.is_empty()).then(|| find(blocks.start).clip(blocks.clone()))?;
        blocks.start = entry.extent.end();
        Some(entry)
    })
}

/// How many routes start at or before `block`.
#[inline]
fn routes_up_to(routes: &[AtomicU64], block: u64) -> usize {
    routes.partition_point(|route| route.load(Relaxed) >> LEAF_BITS <= block)
}

#[inline]
fn leaf_number(route: u64) -> usize {
    (route & ((1 << LEAF_BITS) - 1)) as usize
}

impl<R: Runtime> Tree<R> {
    fn new() -> Self {
        let spare = SpareLeaves {
            retired: Default::default(),
            next: 1,
        };
        Self {
            spare: Lock::new(spare, LockClass::ExtentTree),
            levels: Default::default(),
            top: AtomicUsize::new(0),
            routes: AtomicUsize::new(0),
        }
    }

    /// The room for routes, used or not.
    #[inline]
    fn table(&self) -> &[AtomicU64] {
        self.levels[self.top.load(Acquire)]
            .get()
            .map_or(&[], |level| &level.routes)
    }

    /// The routes to every leaf but the first.
    #[inline]
    fn routes(&self) -> &[AtomicU64] {
        let table = self.table();
        table.get(..self.routes.load(Relaxed)).unwrap_or(table)
    }

    #[inline]
    fn leaf(&self, route: u64) -> Option<&Leaf<R>> {
        let number = leaf_number(route);
        let level = number.checked_ilog2()?;
        self.levels[level as usize].get()?.leaves[number - (1 << level)].get()
    }

    fn unused_leaf(&self, spare: &mut SpareLeaves<R>) -> (usize, &Leaf<R>) {
        let number = spare.retired.pop().unwrap_or(spare.next);
        spare.next = spare.next.max(number + 1);
        let depth = number.checked_ilog2().unwrap_or(0) as usize;
        let level = self.levels[depth]
            .get()
            .unwrap_or_else(|| self.add_level(depth));
        let cell = &level.leaves[number - (1 << depth)];
        (
            number,
            cell.get().unwrap_or_else(|| cell.set(Leaf::new(0..0))),
        )
    }

    fn add_level(&self, depth: usize) -> &Level<R> {
        let old = self.routes();
        let route = |index| {
            old.get(index)
                .map_or(0, |route: &AtomicU64| route.load(Relaxed))
        };
        let mut level = Level::<R> {
            leaves: Default::default(),
            routes: Default::default(),
        };
        level.leaves.extend_with(1 << depth, |_| Default::default());
        level
            .routes
            .extend_with(2 << depth, |index| AtomicU64::new(route(index)));
        let level = self.levels[depth].set(level);
        self.top.store(depth, Release);
        level
    }

    fn insert_route(&self, route: u64) {
        let (table, count) = (self.table(), self.routes.load(Relaxed));
        let place = routes_up_to(&table[..count], route >> LEAF_BITS);
        for pair in table[place..=count].windows(2).rev() {
            pair[1].store(pair[0].load(Relaxed), Relaxed);
        }
        table[place].store(route, Relaxed);
        self.routes.store(count + 1, Relaxed);
    }

    /// Removes the route that leads to `block`, and returns its leaf's number.
    fn remove_route(&self, block: u64) -> usize {
        let routes = self.routes();
        let later = &routes[routes_up_to(routes, block) - 1..];
        let number = leaf_number(later[0].load(Relaxed));
        for pair in later.windows(2) {
            pair[0].store(pair[1].load(Relaxed), Relaxed);
        }
        self.routes.store(routes.len() - 1, Relaxed);
        number
    }
}
