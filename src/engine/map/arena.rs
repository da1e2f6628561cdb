// SPDX-License-Identifier: GPL-2.0

//! The nodes of a tree, by number. They never move, and anyone can reach them without a lock.

use super::leaf::made;
use crate::seam::{Once, Runtime, Vector};

/// Numbers start from 1, and have so many bits.
pub(super) const NUMBER_BITS: u32 = 24;

/// The logarithm of the most nodes that are allocated together.
const MAX_CHUNK_BITS: u32 = 6;

type Chunk<R, T> = <R as Runtime>::Once<<R as Runtime>::Vec<T>>;

/// Level `n` has nodes `4^n..4^(n+1)`. It makes them in chunks, of at most a sixteenth of those
/// that exist, so a small tree wastes little and a large one has few pointers to keep in the cache.
pub(super) struct Arena<R: Runtime, T> {
    #[expect(clippy::type_complexity)]
    levels: [R::Once<R::Vec<Chunk<R, T>>>; NUMBER_BITS as usize / 2],
}

/// Where a number lies.
struct Place {
    level: usize,
    chunk_bits: u32,
    within_level: usize,
}

impl Place {
    #[inline]
    fn of(number: u32) -> Self {
        let bits = (number | 1).ilog2() & !1;
        Self {
            level: bits as usize / 2,
            chunk_bits: bits.saturating_sub(4).min(MAX_CHUNK_BITS),
            within_level: number.wrapping_sub(1 << bits) as usize,
        }
    }

    #[inline]
    fn chunk(&self) -> usize {
        self.within_level >> self.chunk_bits
    }

    #[inline]
    fn within_chunk(&self) -> usize {
        self.within_level & ((1 << self.chunk_bits) - 1)
    }
}

impl<R: Runtime, T> Default for Arena<R, T> {
    fn default() -> Self {
        Self {
            levels: Default::default(),
        }
    }
}

impl<R: Runtime, T> Arena<R, T> {
    /// The node with any number at all, if it has been made.
    #[inline]
    pub(super) fn get(&self, number: u32) -> Option<&T> {
        let place = Place::of(number);
        let chunks = self.levels.get(place.level)?.get()?;
        chunks.get(place.chunk())?.get()?.get(place.within_chunk())
    }

    /// Like [`Arena::get`], but makes the node and its chunk if need be, waiting for memory.
    pub(super) fn make(&self, number: u32, node: impl Fn() -> T) -> &T {
        let place = Place::of(number);
        let chunks = made(&self.levels[place.level], || {
            let mut chunks = R::Vec::<Chunk<R, T>>::default();
            let count = (3 << (2 * place.level)) >> place.chunk_bits;
            chunks.extend_with(count, |_| Default::default());
            chunks
        });
        let chunk = made(&chunks[place.chunk()], || {
            let mut chunk = R::Vec::<T>::default();
            chunk.extend_with(1 << place.chunk_bits, |_| node());
            chunk
        });
        &chunk[place.within_chunk()]
    }
}

/// The numbers of an [`Arena`] that are in use.
pub(super) struct Numbers<R: Runtime> {
    highest: u32,
    retired: R::Vec<u32>,
}

impl<R: Runtime> Default for Numbers<R> {
    fn default() -> Self {
        Self {
            highest: 0,
            retired: Default::default(),
        }
    }
}

impl<R: Runtime> Numbers<R> {
    pub(super) fn take(&mut self) -> u32 {
        self.retired.pop().unwrap_or_else(|| {
            self.highest += 1;
            self.highest
        })
    }

    pub(super) fn give_back(&mut self, number: u32) {
        self.retired.push(number);
    }
}
