// SPDX-License-Identifier: GPL-2.0

//! One leaf of an extent map: a short sorted array that readers search without writing to it.
//!
//! Writers hold the leaf's mutex and keep its version odd while they work. A reader that sees the
//! version change discards what it read.

use crate::{
    atomic::{fence, Acquire, AtomicU32, AtomicU64, Relaxed, Release},
    format::{Addr, Extent, State, HUGE_BLOCKS, MAX_EXTENT_BLOCKS},
    seam::{Lock, LockClass, Runtime},
};
use core::ops::Range;

/// The leaf is within 512 bytes in the kernel.
const FULL_SIZE: usize = 19;

const LEN_BITS: u32 = 24;
const STATE_SHIFT: u32 = Addr::BITS;
const COUNTER_SHIFT: u32 = STATE_SHIFT + 2;
const MOVING_SHIFT: u32 = COUNTER_SHIFT + 4;
const REWRITTEN_SHIFT: u32 = MOVING_SHIFT + 1;

/// An extent, with what only memory knows of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) extent: Extent,
    /// Set by a mover before it copies the blocks, and lost when they change. See `tiering`.
    pub(crate) moving: bool,
    /// Whether it is PM data that took the place of other PM data.
    pub(crate) rewritten: bool,
    /// When it was last read, in seconds.
    pub(crate) read_stamp: u32,
}

impl From<Extent> for Entry {
    #[inline]
    fn from(extent: Extent) -> Self {
        Self {
            extent,
            moving: false,
            rewritten: false,
            read_stamp: 0,
        }
    }
}

impl Entry {
    #[inline]
    pub(crate) fn clip(&self, blocks: Range<u64>) -> Self {
        Self {
            extent: self.extent.clip(blocks),
            ..*self
        }
    }

    /// One entry for this and the one after it, if nothing that matters is lost.
    #[inline]
    fn join(&self, next: &Self) -> Option<Self> {
        let (ours, theirs) = (self.extent, next.extent);
        let len = ours.len + theirs.len;
        let adjacent = ours.end() == theirs.start && ours.run().end() == theirs.addr;
        let alike = ours.state == theirs.state && self.moving == next.moving;
        // In PM, a large write keeps its own entry for the write-size predictor, and a long file
        // keeps enough of them to tell its cold parts from its hot ones.
        let limit = match ours.state {
            State::Journalled => 0,
            State::Written if ours.addr.is_pm() && ours.counter + theirs.counter > 0 => 0,
            State::Written if ours.addr.is_pm() => HUGE_BLOCKS,
            _ => MAX_EXTENT_BLOCKS,
        };
        (adjacent && alike && len <= limit).then(|| Self {
            extent: Extent {
                len,
                counter: ours.counter.max(theirs.counter),
                stamp: ours.stamp.max(theirs.stamp),
                ..ours
            },
            moving: self.moving,
            rewritten: self.rewritten && next.rewritten,
            read_stamp: self.read_stamp.max(next.read_stamp),
        })
    }
}

#[derive(Default)]
struct Cell {
    range: AtomicU64,
    place: AtomicU64,
    stamp: AtomicU32,
    read_stamp: AtomicU32,
}

impl Cell {
    #[inline]
    fn blocks(&self) -> Range<u64> {
        let range = self.range.load(Relaxed);
        range >> LEN_BITS..(range >> LEN_BITS) + (range & ((1 << LEN_BITS) - 1))
    }

    #[inline]
    fn load(&self) -> Entry {
        let (blocks, place) = (self.blocks(), self.place.load(Relaxed));
        let extent = Extent {
            start: blocks.start,
            len: blocks.end - blocks.start,
            addr: Addr::from_bits(place),
            state: State::from_bits((place >> STATE_SHIFT) as u8),
            counter: (place >> COUNTER_SHIFT) as u8 & 0xf,
            stamp: self.stamp.load(Relaxed),
        };
        Entry {
            extent,
            moving: (place >> MOVING_SHIFT) & 1 != 0,
            rewritten: (place >> REWRITTEN_SHIFT) & 1 != 0,
            read_stamp: self.read_stamp.load(Relaxed),
        }
    }

    #[inline]
    fn store(
        &self,
        &Entry {
            extent,
            moving,
            rewritten,
            read_stamp,
        }: &Entry,
    ) {
        let place = extent.addr.bits()
            | ((extent.state as u64) << STATE_SHIFT)
            | (u64::from(extent.counter) << COUNTER_SHIFT)
            | (u64::from(moving) << MOVING_SHIFT)
            | (u64::from(rewritten) << REWRITTEN_SHIFT);
        self.range
            .store((extent.start << LEN_BITS) | extent.len, Relaxed);
        self.place.store(place, Relaxed);
        self.stamp.store(extent.stamp, Relaxed);
        self.read_stamp.store(read_stamp, Relaxed);
    }

    #[inline]
    fn copy_from(&self, other: &Self) {
        self.range.store(other.range.load(Relaxed), Relaxed);
        self.place.store(other.place.load(Relaxed), Relaxed);
        self.stamp.store(other.stamp.load(Relaxed), Relaxed);
        self.read_stamp
            .store(other.read_stamp.load(Relaxed), Relaxed);
    }
}

/// The extents of file blocks `low..high`. Holes have no cell.
pub(super) struct Leaf<R: Runtime, const CELLS: usize = FULL_SIZE> {
    pub(super) lock: R::Mutex<()>,
    version: AtomicU32,
    count: AtomicU32,
    low: AtomicU64,
    high: AtomicU64,
    cells: [Cell; CELLS],
}

impl<R: Runtime, const CELLS: usize> Leaf<R, CELLS> {
    pub(super) fn new(blocks: Range<u64>) -> Self {
        Self {
            lock: Lock::new((), LockClass::ExtentLeaf),
            version: AtomicU32::new(0),
            count: AtomicU32::new(0),
            low: AtomicU64::new(blocks.start),
            high: AtomicU64::new(blocks.end),
            cells: core::array::from_fn(|_| Cell::default()),
        }
    }

    /// A copy of a leaf that is no larger. The caller holds that one's mutex.
    pub(super) fn copy_of<const FEWER: usize>(other: &Leaf<R, FEWER>) -> Self {
        let leaf = Self::new(other.blocks());
        for (to, from) in leaf.cells.iter().zip(&other.cells) {
            to.copy_from(from);
        }
        leaf.count.store(other.len() as u32, Relaxed);
        leaf
    }

    #[inline]
    pub(super) fn blocks(&self) -> Range<u64> {
        self.low.load(Relaxed)..self.high.load(Relaxed)
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        (self.count.load(Relaxed) as usize).min(CELLS)
    }

    /// Whether any [`Leaf::replace`] fits. One in the middle of an extent makes three of it.
    #[inline]
    pub(super) fn has_room(&self) -> bool {
        self.len() + 2 <= CELLS
    }

    /// The first cell that ends after `block`.
    #[inline]
    fn position(&self, block: u64) -> usize {
        self.cells[..self.len()].partition_point(|cell| cell.blocks().end <= block)
    }

    /// The whole extent that holds `block`, or the hole from `block` on. The caller holds the
    /// mutex, or checks the version. A `read_stamp` that is not 0 becomes the extent's.
    #[inline]
    pub(super) fn search(&self, block: u64, read_stamp: u32) -> Entry {
        let hole = |end: u64| Extent::hole(block..end.max(block)).into();
        let Some(cell) = self.cells[..self.len()].get(self.position(block)) else {
            return hole(self.high.load(Relaxed));
        };
        let entry = cell.load();
        if entry.extent.start > block {
            return hole(entry.extent.start);
        }
        // At most once a second. If the cell has moved, a neighbour seems a little hotter.
        if read_stamp > entry.read_stamp {
            cell.read_stamp.store(read_stamp, Relaxed);
        }
        entry
    }

    /// Like [`Leaf::search`] with no lock. Fails if `block` is not here, or a writer is.
    #[inline]
    pub(super) fn try_search(&self, block: u64, read_stamp: u32) -> Option<Entry> {
        let version = self.version.load(Acquire);
        let found = self
            .blocks()
            .contains(&block)
            .then(|| self.search(block, read_stamp));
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

    /// Puts `new`, which lies within the leaf, in place of what its blocks held. The caller holds
    /// the mutex, and has checked for room.
    #[inline]
    pub(super) fn replace(&self, mut new: Entry, displaced: &mut impl FnMut(Extent)) {
        let (cells, blocks) = (&self.cells[..self.len()], new.extent.blocks());
        let mut first = self.position(blocks.start);
        let mut end = first;
        let (mut before, mut after) = (None, None);
        while let Some(cell) = cells
            .get(end)
            .filter(|cell| cell.blocks().start < blocks.end)
        {
            let old = cell.load();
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
            displaced(old);
            end += 1;
        }

        let mut middle = (new.extent.state != State::Hole).then_some(new);
        if let Some(new) = &mut middle {
            let left = before.or_else(|| cells[..first].last().map(Cell::load));
            if let Some(joined) = left.and_then(|left| left.join(new)) {
                *new = joined;
                first -= usize::from(before.take().is_none());
            }
            let right = after.or_else(|| cells.get(end).map(Cell::load));
            if let Some(joined) = right.and_then(|right| new.join(&right)) {
                *new = joined;
                end += usize::from(after.take().is_none());
            }
        } else if first == end {
            return;
        }
        self.edit(|| self.splice(first..end, [before, middle, after]));
    }

    #[inline]
    fn splice(&self, old: Range<usize>, new: [Option<Entry>; 3]) {
        let (len, new_end) = (self.len(), old.start + new.iter().flatten().count());
        let moves = self.cells[new_end..].iter().zip(&self.cells[old.end..len]);
        match new_end.cmp(&old.end) {
            core::cmp::Ordering::Less => moves.for_each(|(to, from)| to.copy_from(from)),
            core::cmp::Ordering::Greater => moves.rev().for_each(|(to, from)| to.copy_from(from)),
            core::cmp::Ordering::Equal => {}
        }
        for (cell, entry) in self.cells[old.start..].iter().zip(new.iter().flatten()) {
            cell.store(entry);
        }
        self.count.store((len + new_end - old.end) as u32, Relaxed);
    }

    /// How many extents should stay when the leaf is split to make room at `block`, if it needs that.
    pub(super) fn cut_for_room(&self, block: u64) -> Option<usize> {
        let len = self.len();
        // Appends leave full leaves behind them.
        let appends = self.position(block) + 1 >= len;
        (!self.has_room()).then(|| if appends { len - 1 } else { len / 2 })
    }

    /// Hands all but the first `keep` extents to the unused `upper`. The caller holds both mutexes.
    pub(super) fn split_into(&self, upper: &Self, keep: usize) {
        let len = self.len();
        let boundary = self.cells[keep].blocks().start;
        upper.edit(|| {
            upper
                .cells
                .iter()
                .zip(&self.cells[keep..len])
                .for_each(|(to, from)| to.copy_from(from));
            upper.count.store((len - keep) as u32, Relaxed);
            upper.low.store(boundary, Relaxed);
            upper.high.store(self.high.load(Relaxed), Relaxed);
        });
        self.edit(|| {
            self.count.store(keep as u32, Relaxed);
            self.high.store(boundary, Relaxed);
        });
    }

    /// Takes over the blocks of the empty leaf after this one. The caller holds both mutexes.
    pub(super) fn absorb(&self, empty: &Self) {
        let blocks = empty.blocks();
        empty.edit(|| empty.high.store(blocks.start, Relaxed));
        self.edit(|| self.high.store(blocks.end, Relaxed));
    }
}
