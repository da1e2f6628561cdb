// SPDX-License-Identifier: GPL-2.0

//! One leaf of an extent map: a short sorted array that readers search without writing to it.
//!
//! Writers hold the leaf's mutex and keep its version odd while they work. A reader that sees the
//! version change discards what it read.

use super::{
    entry::{Cell, Entry},
    totals::Tally,
};
use crate::{
    atomic::{fence, Acquire, AtomicU32, AtomicU64, Relaxed, Release},
    format::{Extent, State},
    seam::{Lock, LockClass, Once, Runtime},
};
use core::ops::Range;

// The sizes fill the kernel's slabs: a leaf takes 512 bytes, an annex 128 and a group 192.
pub(super) const LEAF_CELLS: usize = 19;
const INLINE_CELLS: usize = 3;
const ANNEX_CELLS: usize = 3;
const GROUP_CELLS: usize = 8;
const GROUPS: usize = 7;

/// The leaf that starts at block 0. It lies in the map's owner, and grows in small steps, so that
/// a small file pays for the extents that it has.
pub(super) type FirstLeaf<R> = Leaf<R, [Cell; INLINE_CELLS]>;

/// Any other leaf.
pub(super) type LaterLeaf<R> = Leaf<R, [Cell; LEAF_CELLS]>;

/// The extents of file blocks `low..high`. Holes have no cell.
pub(super) struct Leaf<R: Runtime, C: ?Sized = [Cell]> {
    pub(super) lock: R::Mutex<()>,
    version: AtomicU32,
    count: AtomicU32,
    low: AtomicU64,
    high: AtomicU64,
    annex: R::Once<Annex<R>>,
    cells: C,
}

/// The cells that a [`FirstLeaf`] has gained.
struct Annex<R: Runtime> {
    cells: [Cell; ANNEX_CELLS],
    groups: [R::Once<[Cell; GROUP_CELLS]>; GROUPS],
}

impl<R: Runtime, const CELLS: usize> Leaf<R, [Cell; CELLS]> {
    pub(super) fn new(blocks: Range<u64>) -> Self {
        Self {
            lock: Lock::new((), LockClass::ExtentLeaf),
            version: AtomicU32::new(0),
            count: AtomicU32::new(0),
            low: AtomicU64::new(blocks.start),
            high: AtomicU64::new(blocks.end),
            annex: Default::default(),
            cells: core::array::from_fn(|_| Cell::default()),
        }
    }
}

impl<R: Runtime> Leaf<R> {
    #[inline]
    pub(super) fn blocks(&self) -> Range<u64> {
        self.low.load(Relaxed)..self.high.load(Relaxed)
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.count.load(Acquire) as usize
    }

    #[inline]
    pub(super) fn capacity(&self) -> usize {
        match self.cells.len() {
            INLINE_CELLS => INLINE_CELLS + ANNEX_CELLS + GROUPS * GROUP_CELLS,
            cells => cells,
        }
    }

    /// How many more extents it can take.
    #[inline]
    pub(super) fn room(&self) -> usize {
        self.capacity() - self.len()
    }

    /// A cell below the capacity. Those below the count have been made already.
    #[inline]
    fn cell(&self, index: usize) -> &Cell {
        match self.cells.get(index) {
            Some(cell) => cell,
            None => self.annexed_cell(index - self.cells.len()),
        }
    }

    fn annexed_cell(&self, index: usize) -> &Cell {
        let annex = made(&self.annex, || Annex::<R> {
            cells: Default::default(),
            groups: Default::default(),
        });
        match index.checked_sub(ANNEX_CELLS) {
            None => &annex.cells[index],
            Some(index) => {
                &made(&annex.groups[index / GROUP_CELLS], Default::default)[index % GROUP_CELLS]
            }
        }
    }

    /// The caller holds the mutex, or checks the version.
    #[inline]
    pub(super) fn entry(&self, index: usize) -> Entry {
        self.cell(index).load()
    }

    /// The caller holds the mutex.
    pub(super) fn entries(&self) -> impl Iterator<Item = Entry> + '_ {
        (0..self.len()).map(|index| self.entry(index))
    }

    /// The first cell that ends after `block`.
    #[inline]
    pub(super) fn position(&self, block: u64) -> usize {
        R::note_lookup();
        let len = self.len();
        // Unlike bisection, a scan has all the lines of a cold leaf on their way at once.
        if let Some(cells) = self.cells.get(..len) {
            return cells.iter().take_while(|cell| cell.end() <= block).count();
        }
        let mut left = 0..len;
        while !left.is_empty() {
            let middle = (left.start + left.end) / 2;
            match self.cell(middle).end() <= block {
                true => left.start = middle + 1,
                false => left.end = middle,
            }
        }
        left.start
    }

    /// The whole extent that holds `block`, or the hole from `block` on. The caller holds the
    /// mutex, or checks the version. A `read_stamp` that is not 0 becomes the extent's.
    #[inline]
    pub(super) fn search(&self, block: u64, read_stamp: u32) -> Entry {
        let index = self.position(block);
        if index >= self.len() {
            return self.last_hole(block);
        }
        let cell = self.cell(index);
        let entry = cell.load();
        if entry.extent.start > block {
            return Extent::hole(block..entry.extent.start).into();
        }
        // At most once a second. If the cell has moved, a neighbour seems a little hotter.
        if read_stamp > entry.read_stamp {
            cell.note_read(read_stamp);
        }
        entry
    }

    /// The first extent that ends after `block` and is `wanted`, or else a hole up to the end of
    /// the leaf. The caller holds the mutex, or checks the version.
    #[inline]
    pub(super) fn search_onwards(&self, block: u64, wanted: impl Fn(&Entry) -> bool) -> Entry {
        let mut later = (self.position(block)..self.len()).map(|index| self.entry(index));
        later.find(wanted).unwrap_or_else(|| self.last_hole(block))
    }

    #[inline]
    fn last_hole(&self, block: u64) -> Entry {
        Extent::hole(block..self.high.load(Relaxed).max(block)).into()
    }

    /// Runs `look` with no lock. Fails if `block` is not here, or a writer is.
    #[inline]
    pub(super) fn try_read<T>(&self, block: u64, look: impl FnOnce(&Self) -> T) -> Option<T> {
        let version = self.version.load(Acquire);
        let found = self.blocks().contains(&block).then(|| look(self));
        fence(Acquire);
        found.filter(|_| version & 1 == 0 && self.version.load(Relaxed) == version)
    }

    /// Runs `edit` so that readers notice. The caller holds the mutex.
    #[inline]
    fn edit(&self, edit: impl FnOnce()) {
        let version = self.version.load(Relaxed);
        self.version.store(version.wrapping_add(1), Relaxed);
        fence(Release);
        edit();
        self.version.store(version.wrapping_add(2), Release);
    }

    /// Puts `new`, which lies within the leaf, in place of what its blocks held. Says false, having
    /// done nothing, if there is no room. The caller holds the mutex.
    #[inline]
    pub(super) fn replace(
        &self,
        mut new: Entry,
        tally: &mut Tally<'_, R>,
        displaced: &mut impl FnMut(Extent),
    ) -> bool {
        let (len, blocks) = (self.len(), new.extent.blocks());
        let mut first = self.position(blocks.start);
        let mut end = first;
        let (mut before, mut after) = (None, None);
        while end < len && self.cell(end).blocks().start < blocks.end {
            let old = self.entry(end);
            if old.extent.start < blocks.start {
                before = Some(old.clip(0..blocks.start));
            }
            if old.extent.end() > blocks.end {
                after = Some(old.clip(blocks.end..u64::MAX));
            }
            let old = old.extent.clip(blocks.clone());
            new.rewritten |= old.is_pm_data()
                && new.extent.is_pm_data()
                && new.extent.addr_of(old.start) != old.addr;
            end += 1;
        }
        let overlapped = first..end;

        let mut middle = (new.extent.state != State::Hole).then_some(new);
        if let Some(new) = &mut middle {
            let left = before.or_else(|| (first > 0).then(|| self.entry(first - 1)));
            if let Some(joined) = left.and_then(|left| left.join(new)) {
                *new = joined;
                first -= usize::from(before.take().is_none());
            }
            let right = after.or_else(|| (end < len).then(|| self.entry(end)));
            if let Some(joined) = right.and_then(|right| new.join(&right)) {
                *new = joined;
                end += usize::from(after.take().is_none());
            }
        } else if first == end {
            return true;
        }

        let new = [before, middle, after];
        let new_end = first + new.iter().flatten().count();
        if new_end > end + self.room() {
            return false;
        }
        for index in first..end {
            let old = self.entry(index);
            tally.remove(&old);
            if overlapped.contains(&index) {
                displaced(old.extent.clip(blocks.clone()));
            }
        }
        new.iter().flatten().for_each(|entry| tally.add(entry));
        self.edit(|| {
            self.slide(end, new_end);
            for (index, entry) in (first..).zip(new.iter().flatten()) {
                self.cell(index).store(entry);
            }
        });
        true
    }

    /// Moves the cells from `from` on to start from `to`.
    #[inline]
    fn slide(&self, from: usize, to: usize) {
        if from == to {
            return;
        }
        let moved = self.len() - from;
        let copy = |step| self.cell(to + step).copy_from(self.cell(from + step));
        match to < from {
            true => (0..moved).for_each(copy),
            false => (0..moved).rev().for_each(copy),
        }
        self.resize(to + moved);
    }

    #[inline]
    fn resize(&self, len: usize) {
        // No reader may have to make a cell.
        for index in self.len()..len {
            self.cell(index);
        }
        self.count.store(len as u32, Release);
    }

    /// Readies an unused leaf to follow one that ends at `block`. The caller holds the mutex.
    pub(super) fn place_at(&self, block: u64) {
        self.edit(|| {
            self.low.store(block, Relaxed);
            self.high.store(block, Relaxed);
        });
    }

    /// Moves the boundary with the next leaf, so that this one has `keep` of their extents. If
    /// that is all of them, the other is left with no blocks. The caller holds both mutexes.
    pub(super) fn rebalance(&self, next: &Self, keep: usize) {
        let len = self.len();
        let trade = || {
            if keep < len {
                next.slide(0, len - keep);
                (keep..len).for_each(|it| next.cell(it - keep).copy_from(self.cell(it)));
            } else {
                (len..keep).for_each(|it| self.cell(it).copy_from(next.cell(it - len)));
                next.slide(keep - len, 0);
            }
            self.resize(keep);
            let boundary = match next.len() {
                0 => next.blocks().end,
                _ => next.cell(0).blocks().start,
            };
            self.high.store(boundary, Relaxed);
            next.low.store(boundary, Relaxed);
        };
        self.edit(|| next.edit(trade));
    }
}

/// What `cell` holds, once `make` has filled it if it was empty.
#[inline]
pub(super) fn made<T>(cell: &impl Once<T>, make: impl FnOnce() -> T) -> &T {
    #[cold]
    #[inline(never)]
    fn fill<T>(cell: &impl Once<T>, make: impl FnOnce() -> T) -> &T {
        cell.set(make())
    }
    cell.get().unwrap_or_else(|| fill(cell, make))
}
