// SPDX-License-Identifier: GPL-2.0

//! The range lock with a reader-writer word for each segment of the file.
//!
//! Segments share a fixed table of words, so its size does not depend on the file's. A range takes
//! each of its words once, in table order.

use super::{Access, RwWord};
use crate::{
    atomic::Padded,
    format::{mix, HUGE_BLOCKS},
    seam::{Runtime, Vector},
    Result,
};
use core::ops::Range;

const WORDS: u64 = u64::BITS as u64;

pub(super) const MAX_SEGMENT_BLOCKS: u64 = HUGE_BLOCKS;

pub(super) struct SegmentLock<R: Runtime> {
    words: R::Vec<Padded<RwWord<R>>>,
    segment_shift: u32,
}

impl<R: Runtime> SegmentLock<R> {
    /// A lock whose segments suit requests of `typical_blocks`.
    pub(super) fn new(typical_blocks: u64) -> Result<Self> {
        Ok(Self {
            words: Vector::try_from_fn(WORDS as usize, |_| Padded::default())?,
            segment_shift: typical_blocks
                .clamp(1, MAX_SEGMENT_BLOCKS)
                .checked_ilog2()
                .unwrap_or(0),
        })
    }

    /// Locks `blocks`, and returns the set of words taken.
    #[inline]
    pub(super) fn acquire(&self, blocks: Range<u64>, access: Access) -> Result<u64> {
        self.acquire_each(blocks, access, |word| word.acquire(access).map(drop))
    }

    /// Like [`SegmentLock::acquire`], if that takes no waiting.
    #[inline]
    pub(super) fn try_acquire(&self, blocks: Range<u64>, access: Access) -> Result<u64> {
        self.acquire_each(blocks, access, |word| word.try_acquire(access))
    }

    #[inline]
    fn acquire_each(
        &self,
        blocks: Range<u64>,
        access: Access,
        acquire: impl Fn(&RwWord<R>) -> Result,
    ) -> Result<u64> {
        let set = words_of(
            blocks.start >> self.segment_shift,
            (blocks.end - 1) >> self.segment_shift,
        );
        for (taken, word) in self.members(set).enumerate() {
            if let Err(error) = acquire(word) {
                self.members(set)
                    .take(taken)
                    .for_each(|word| word.release(access));
                return Err(error);
            }
        }
        Ok(set)
    }

    #[inline]
    pub(super) fn release(&self, set: u64, access: Access) {
        self.members(set).for_each(|word| word.release(access));
    }

    #[inline]
    fn members(&self, mut set: u64) -> impl Iterator<Item = &RwWord<R>> {
        core::iter::from_fn(move || {
            let word = self.words.get(set.trailing_zeros() as usize)?;
            set &= set - 1;
            Some(&word.0)
        })
    }
}

/// The words of segments `first..=last`.
///
/// Each row of [`WORDS`] segments uses all the words, rotated by a hash of the row. So neighbours
/// never collide, and regions a power of two apart do so only by chance.
#[inline]
fn words_of(first: u64, last: u64) -> u64 {
    let in_row = |first: u64, last: u64| {
        let columns = (u64::MAX << (first % WORDS)) & (u64::MAX >> (WORDS - 1 - last % WORDS));
        columns.rotate_left((mix(first / WORDS) % WORDS) as u32)
    };
    match last / WORDS - first / WORDS {
        0 => in_row(first, last),
        1 => in_row(first, first | (WORDS - 1)) | in_row(last & !(WORDS - 1), last),
        _ => u64::MAX,
    }
}
