// SPDX-License-Identifier: GPL-2.0

//! An array in pieces, so that a long one needs no long allocation and never moves.

use crate::{
    seam::{Runtime, Vector},
    Result,
};
use core::ops::{Index, IndexMut};

const CHUNK_ITEMS: usize = 512;

/// Every chunk but the last is full. Growing waits for memory rather than fail.
pub(crate) struct Chunked<R: Runtime, T>(R::Vec<R::Vec<T>>);

impl<R: Runtime, T> Default for Chunked<R, T> {
    fn default() -> Self {
        Self(Default::default())
    }
}

impl<R: Runtime, T> Chunked<R, T> {
    /// An array of `len` copies of `item`.
    pub(crate) fn filled(len: usize, item: T) -> Self
    where
        T: Copy,
    {
        let mut array = Self::default();
        array.0.extend_with(len.div_ceil(CHUNK_ITEMS), |index| {
            let mut chunk = R::Vec::default();
            chunk.extend_with(CHUNK_ITEMS.min(len - index * CHUNK_ITEMS), |_| item);
            chunk
        });
        array
    }

    /// An array of `len` items, each made afresh.
    pub(crate) fn try_from_fn(len: usize, make: impl Fn() -> T) -> Result<Self> {
        let mut array = Self::default();
        array.0.try_reserve(len.div_ceil(CHUNK_ITEMS))?;
        for first in (0..len).step_by(CHUNK_ITEMS) {
            let chunk = Vector::try_from_fn(CHUNK_ITEMS.min(len - first), |_| make())?;
            array.0.push(chunk);
            R::relax();
        }
        Ok(array)
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        let last = self.0.split_last();
        last.map_or(0, |(last, full)| full.len() * CHUNK_ITEMS + last.len())
    }

    pub(crate) fn push(&mut self, item: T) {
        let chunk = self.len() / CHUNK_ITEMS;
        if chunk == self.0.len() {
            self.0.push(Default::default());
        }
        self.0[chunk].push(item);
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut().flat_map(|chunk| chunk.iter_mut())
    }

    /// How many items `is_before` holds for. They must all come first.
    pub(crate) fn partition_point(&self, is_before: impl Fn(&T) -> bool) -> usize {
        let whole = self
            .0
            .partition_point(|it| it.last().is_some_and(&is_before));
        match self.0.get(whole) {
            Some(chunk) => whole * CHUNK_ITEMS + chunk.partition_point(is_before),
            None => self.len(),
        }
    }
}

impl<R: Runtime, T> Index<usize> for Chunked<R, T> {
    type Output = T;

    #[inline]
    fn index(&self, index: usize) -> &T {
        &self.0[index / CHUNK_ITEMS][index % CHUNK_ITEMS]
    }
}

impl<R: Runtime, T> IndexMut<usize> for Chunked<R, T> {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut T {
        &mut self.0[index / CHUNK_ITEMS][index % CHUNK_ITEMS]
    }
}
