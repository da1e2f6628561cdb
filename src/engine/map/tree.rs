// SPDX-License-Identifier: GPL-2.0

//! A map from file blocks to extents that many threads can use at once.

use super::{
    index::{Index, Step},
    leaf::{FirstLeaf, Leaf, LEAF_CELLS},
    reshape::SPARSE_LEAF,
    summary::Summary,
    totals::Tally,
    Entry, Filter, Share,
};
use crate::{
    atomic::Relaxed,
    format::{DeviceSet, Extent, State, MAX_FILE_BLOCKS},
    seam::{Lock, Once, Runtime, Vector},
};
use core::ops::Range;

/// A map whose first few extents lie in its owner.
pub(crate) struct ExtentTree<R: Runtime> {
    /// Made, under the first leaf's mutex, when that is about to be split.
    index: R::Once<Index<R>>,
    first: FirstLeaf<R>,
}

/// What became of the part of a change that falls in one leaf.
struct Edit {
    end: u64,
    outdates_summary: bool,
    leaves_it_sparse: bool,
}

impl<R: Runtime> Default for ExtentTree<R> {
    fn default() -> Self {
        Self {
            index: Default::default(),
            first: FirstLeaf::new(0..MAX_FILE_BLOCKS),
        }
    }
}

impl<R: Runtime> ExtentTree<R> {
    /// Whether it can take no more extents.
    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.index.get().is_some_and(Index::is_full)
    }

    /// How many extents it holds. Exact if nobody is changing it.
    pub(crate) fn len(&self) -> u64 {
        match self.index.get() {
            Some(index) => index.totals.extents(),
            None => self.first().len() as u64,
        }
    }

    /// What lies on `devices`, if anything does.
    pub(crate) fn share(&self, devices: DeviceSet) -> Option<Share> {
        match self.index.get() {
            Some(index) => index.totals.share(devices),
            None => Share::of(self.find(0..MAX_FILE_BLOCKS, Filter::on(devices))),
        }
    }

    /// The whole extent that holds `block`, or some of the hole from `block` on.
    #[inline]
    pub(crate) fn get(&self, block: u64) -> Entry {
        self.get_for_read(block, 0)
    }

    /// Like [`ExtentTree::get`], and notes that the extent was read at `stamp`.
    #[inline]
    pub(crate) fn get_for_read(&self, block: u64, stamp: u32) -> Entry {
        if block >= MAX_FILE_BLOCKS {
            return hole_from(block);
        }
        let search = |leaf: &Leaf<R>| leaf.search(block, stamp);
        let found = self.route(block).try_read(block, search);
        found.unwrap_or_else(|| self.with_leaf(block, search))
    }

    /// The extents within `blocks`, cut to fit, without the holes. The map may change meanwhile.
    pub(crate) fn range(&self, blocks: Range<u64>) -> impl Iterator<Item = Entry> + '_ {
        self.scan(blocks, None)
    }

    /// Looks through every leaf within `blocks`.
    fn scan(&self, blocks: Range<u64>, filter: Option<Filter>) -> impl Iterator<Item = Entry> + '_ {
        let wanted = move |entry: &Entry| filter.is_none_or(|filter| filter.admits(entry));
        let (mut next, end) = (blocks.start, blocks.end.min(MAX_FILE_BLOCKS));
        let mut at: Option<&Leaf<R>> = None;
        core::iter::from_fn(move || {
            while next < end {
                let block = next;
                let leaf = match at {
                    Some(leaf) if leaf.blocks().contains(&block) => leaf,
                    Some(_) => self.move_on_to(block),
                    None => self.route(block),
                };
                at = Some(leaf);
                let search = |leaf: &Leaf<R>| leaf.search_onwards(block, wanted);
                let found = leaf.try_read(block, search);
                let entry = found.unwrap_or_else(|| self.with_leaf(block, search));
                next = entry.extent.end();
                if entry.extent.state != State::Hole && entry.extent.start < end {
                    return Some(entry.clip(block..end));
                }
            }
            None
        })
    }

    /// Like [`ExtentTree::range`] for what `filter` admits. It passes over the rest by the subtree.
    pub(crate) fn find(
        &self,
        mut blocks: Range<u64>,
        filter: Filter,
    ) -> impl Iterator<Item = Entry> + '_ {
        blocks.end = blocks.end.min(MAX_FILE_BLOCKS);
        let mut in_leaf = self.scan(0..0, None);
        core::iter::from_fn(move || loop {
            let found = in_leaf.next();
            if found.is_some() || blocks.is_empty() {
                return found;
            }
            let rest = self.skip(blocks.start, |_, summary| !filter.may_admit(summary));
            in_leaf = self.scan(rest.start..rest.end.min(blocks.end), Some(filter));
            blocks.start = rest.end;
        })
    }

    /// How many extents [`ExtentTree::range`] would give.
    pub(crate) fn count(&self, blocks: Range<u64>) -> u64 {
        let (mut next, end, mut count) = (blocks.start, blocks.end.min(MAX_FILE_BLOCKS), 0);
        while next < end {
            let rest = self.skip(next, |covered, summary| {
                let is_within = covered.start >= next && covered.end <= end;
                if is_within {
                    count += u64::from(summary.extents);
                }
                is_within
            });
            count += self.range(rest.start..rest.end.min(end)).count() as u64;
            next = rest.end;
        }
        count
    }

    /// The first of `blocks` that holds data, if `is_data`, or else that reads as zeros.
    pub(crate) fn seek(&self, mut blocks: Range<u64>, is_data: bool) -> Option<u64> {
        blocks.end = blocks.end.min(MAX_FILE_BLOCKS);
        while !blocks.is_empty() {
            let rest = self.skip(blocks.start, |covered, summary| match is_data {
                true => summary.data_blocks == 0,
                false => summary.data_blocks == covered.end - covered.start,
            });
            let mut entries = walk(rest.start..rest.end.min(blocks.end), |it| self.get(it));
            if let Some(found) = entries.find(|it| it.extent.has_data() == is_data) {
                return Some(found.extent.start);
            }
            blocks.start = rest.end;
        }
        None
    }

    /// See [`Index::skip`].
    fn skip(&self, block: u64, can_skip: impl FnMut(Range<u64>, &Summary) -> bool) -> Range<u64> {
        R::relax();
        match self.index.get() {
            Some(index) => index.skip(self.first(), block, can_skip),
            None => block..MAX_FILE_BLOCKS,
        }
    }

    /// Works out every summary now, so that the first search need not.
    pub(crate) fn summarise(&self) {
        if self.index.get().is_none_or(|index| index.height() == 1) {
            return;
        }
        let mut next = 0;
        while next < MAX_FILE_BLOCKS {
            next = self.skip(next, |_, _| true).end;
        }
        self.take_visits();
    }

    /// How many nodes walks and searches have moved on to, since the last call.
    pub(crate) fn take_visits(&self) -> u64 {
        let index = self.index.get();
        index.map_or(0, |index| index.visits.swap(0, Relaxed).into())
    }

    /// Puts `entry` in place of what its blocks held, which goes to `displaced`.
    #[inline]
    pub(crate) fn set(&self, entry: Entry, mut displaced: impl FnMut(Extent)) {
        let mut blocks = entry.extent.blocks();
        while !blocks.is_empty() {
            let block = blocks.start;
            let edit = self.with_leaf(block, |leaf| {
                let end = blocks.end.min(leaf.blocks().end);
                self.replace_in(leaf, entry.clip(block..end), &mut displaced)
            });
            let Some(edit) = edit else {
                self.index().reshape(self.first(), |it| it.make_room(block));
                continue;
            };
            self.follow_up(block, &edit);
            blocks.start = edit.end;
            if !blocks.is_empty() {
                R::relax();
            }
        }
    }

    /// Has the extent that holds `block` count as written at `stamp`, if that is later.
    pub(crate) fn warm(&self, block: u64, stamp: u32) {
        let is_colder = |it: &Entry| it.extent.state != State::Hole && it.extent.stamp < stamp;
        if !is_colder(&self.get(block)) {
            return;
        }
        let edit = self.with_leaf(block, |leaf| {
            let mut entry = Some(leaf.search(block, 0)).filter(is_colder)?;
            entry.extent.stamp = stamp;
            self.replace_in(leaf, entry, &mut drop)
        });
        if let Some(edit) = edit {
            self.follow_up(block, &edit);
        }
    }

    /// Gives nothing if `leaf`, whose mutex the caller holds, has no room.
    #[inline]
    fn replace_in(
        &self,
        leaf: &Leaf<R>,
        entry: Entry,
        displaced: &mut impl FnMut(Extent),
    ) -> Option<Edit> {
        let mut tally = Tally::new(self.index.get().map(|index| &index.totals));
        let len = leaf.len();
        leaf.replace(entry, &mut tally, displaced).then(|| Edit {
            end: entry.extent.end(),
            outdates_summary: tally.finish(),
            leaves_it_sparse: leaf.len() < len && leaf.len() <= SPARSE_LEAF,
        })
    }

    /// Sees to the branches, once the leaf that covers `block` has been unlocked.
    #[inline]
    fn follow_up(&self, block: u64, edit: &Edit) {
        let Some(index) = self.index.get() else {
            return;
        };
        if edit.outdates_summary {
            index.forget(block);
        }
        if edit.leaves_it_sparse {
            index.reshape(self.first(), |it| it.merge_towards(block));
        }
    }

    /// Moves the extents from block `from` on to start from `to`, where nothing may be in the way.
    /// Nobody else may be changing the map.
    pub(crate) fn shift(&self, from: u64, to: u64) {
        let (mut left, mut moving) = (from..MAX_FILE_BLOCKS, R::Vec::<Extent>::default());
        // A leaf at a time, from the end at which none lands on another.
        while !left.is_empty() {
            let next = if to < from { left.start } else { left.end - 1 };
            let leaf = self.with_leaf(next, Leaf::blocks);
            let part = leaf.start.max(left.start)..leaf.end.min(left.end);
            moving.truncate(0);
            self.range(part.clone())
                .for_each(|it| moving.push(it.extent));
            self.set(Extent::hole(part.clone()).into(), drop);
            for extent in moving.iter() {
                let start = extent.start - from + to;
                self.set(Extent { start, ..*extent }.into(), drop);
            }
            match to < from {
                true => left.start = part.end,
                false => left.end = part.start,
            }
            R::relax();
        }
    }

    /// Divides the extents between about `leaves` leaves, if they are in fewer. Otherwise the
    /// writers of a shared file with few extents would all meet at one leaf.
    pub(crate) fn spread(&self, leaves: usize) {
        let index = self.index();
        let count = || index.leaf_count.load(Relaxed) as usize;
        index.wanted_leaves.store(2 * leaves as u32, Relaxed);
        let half = |leaf: &Leaf<R>| {
            let len = leaf.len();
            (len > 1).then(|| len - (len / 2).min(LEAF_CELLS))
        };
        let mut before = 0;
        while (before + 1..leaves).contains(&count()) {
            before = count();
            let mut block = 0;
            while block < MAX_FILE_BLOCKS {
                let end = self.with_leaf(block, Leaf::blocks).end;
                index.reshape(self.first(), |it| it.split_leaf(block, half));
                block = end;
            }
        }
    }

    #[inline]
    fn first(&self) -> &Leaf<R> {
        &self.first
    }

    #[cold]
    #[inline(never)]
    fn index(&self) -> &Index<R> {
        self.index.get().unwrap_or_else(|| {
            let _locked = self.first.lock.lock();
            self.index.set(Index::over(self.first()))
        })
    }

    /// The leaf that probably covers `block`.
    #[inline]
    fn route(&self, block: u64) -> &Leaf<R> {
        let Some(tree) = self.index.get() else {
            return self.first();
        };
        let Step { branch, index } = tree.descend(block, drop);
        tree.leaf_under(self.first(), branch, index)
    }

    /// Like [`ExtentTree::route`], for a walk that has come to the end of a leaf.
    fn move_on_to(&self, block: u64) -> &Leaf<R> {
        if let Some(index) = self.index.get() {
            index.note_visit();
        }
        self.route(block)
    }

    /// Runs `work` with the leaf that covers `block` locked.
    #[inline]
    fn with_leaf<T>(&self, block: u64, work: impl FnOnce(&Leaf<R>) -> T) -> T {
        loop {
            let leaf = self.route(block);
            let locked = leaf.lock.lock();
            if leaf.blocks().contains(&block) {
                return work(leaf);
            }
            drop(locked);
            // Wait for whoever is changing the routes.
            drop(self.index.get().map(|index| index.spare.lock()));
        }
    }
}

/// All that lies from `block` on, where nothing does.
#[inline]
pub(super) fn hole_from(block: u64) -> Entry {
    Extent::hole(block..MAX_FILE_BLOCKS.max(block.saturating_add(1))).into()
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
