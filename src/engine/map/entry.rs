// SPDX-License-Identifier: GPL-2.0

//! What a map holds of one extent, and how a leaf packs it.

use crate::{
    atomic::{AtomicU32, AtomicU64, Relaxed},
    format::{Addr, Extent, State, HUGE_BLOCKS, MAX_EXTENT_BLOCKS},
};
use core::ops::Range;

const LEN_BITS: u32 = 24;
const STATE_SHIFT: u32 = Addr::BITS;
const COUNTER_SHIFT: u32 = STATE_SHIFT + 2;
const MOVING_SHIFT: u32 = COUNTER_SHIFT + 4;
const REWRITTEN_SHIFT: u32 = MOVING_SHIFT + 1;

/// Data that was written over counts as so much younger. Whole seconds cannot tell it from data
/// that streams past, and a fast writer goes through a small PM in less than one.
const REWRITE_BONUS_SECONDS: u32 = 2;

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

    /// The second in which it counts as written, when cold data is told from hot.
    #[inline]
    pub(crate) fn warmth(&self) -> u32 {
        let bonus = u32::from(self.rewritten) * REWRITE_BONUS_SECONDS;
        self.extent.stamp.saturating_add(bonus)
    }

    /// How many of its blocks do not read as zeros.
    #[inline]
    pub(super) fn data_blocks(&self) -> u64 {
        u64::from(self.extent.has_data()) * self.extent.len
    }

    /// One entry for this and the one after it, if nothing that matters is lost.
    #[inline]
    pub(super) fn join(&self, next: &Self) -> Option<Self> {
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

/// An [`Entry`] that one thread can read while another writes it. The reader may get a mixture.
#[derive(Default)]
pub(super) struct Cell {
    /// The block after the last, and below that the length.
    range: AtomicU64,
    place: AtomicU64,
    stamp: AtomicU32,
    read_stamp: AtomicU32,
}

impl Cell {
    #[inline]
    pub(super) fn end(&self) -> u64 {
        self.range.load(Relaxed) >> LEN_BITS
    }

    #[inline]
    pub(super) fn blocks(&self) -> Range<u64> {
        let range = self.range.load(Relaxed);
        (range >> LEN_BITS) - (range & ((1 << LEN_BITS) - 1))..range >> LEN_BITS
    }

    #[inline]
    pub(super) fn note_read(&self, stamp: u32) {
        self.read_stamp.store(stamp, Relaxed);
    }

    #[inline]
    pub(super) fn load(&self) -> Entry {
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
    pub(super) fn store(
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
            .store((extent.end() << LEN_BITS) | extent.len, Relaxed);
        self.place.store(place, Relaxed);
        self.stamp.store(extent.stamp, Relaxed);
        self.read_stamp.store(read_stamp, Relaxed);
    }

    #[inline]
    pub(super) fn copy_from(&self, other: &Self) {
        self.range.store(other.range.load(Relaxed), Relaxed);
        self.place.store(other.place.load(Relaxed), Relaxed);
        self.stamp.store(other.stamp.load(Relaxed), Relaxed);
        self.read_stamp
            .store(other.read_stamp.load(Relaxed), Relaxed);
    }
}
