// SPDX-License-Identifier: GPL-2.0

//! An array that needs no allocation while it is short.

use crate::{
    seam::{Runtime, Vector},
    Result,
};
use core::ops::{Deref, DerefMut};

pub(crate) struct SmallVec<R: Runtime, T: Copy, const N: usize> {
    len: usize,
    inline: [T; N],
    /// Holds all the items once there are more than `N`.
    heap: R::Vec<T>,
}

impl<R: Runtime, T: Copy, const N: usize> SmallVec<R, T, N> {
    /// An empty array. `filler` stands in the unused places.
    #[inline]
    pub(crate) fn new(filler: T) -> Self {
        Self {
            len: 0,
            inline: [filler; N],
            heap: Default::default(),
        }
    }

    #[inline]
    pub(crate) fn try_push(&mut self, item: T) -> Result {
        if let Some(place) = self.inline.get_mut(self.len) {
            *place = item;
        } else {
            if self.heap.is_empty() {
                self.heap.try_extend(&self.inline)?;
            }
            self.heap.try_push(item)?;
        }
        self.len += 1;
        Ok(())
    }

    /// Like [`SmallVec::try_push`], but waits for memory.
    #[inline]
    pub(crate) fn push(&mut self, item: T) {
        if let Some(place) = self.inline.get_mut(self.len) {
            *place = item;
        } else {
            if self.heap.is_empty() {
                self.inline.iter().for_each(|&it| self.heap.push(it));
            }
            self.heap.push(item);
        }
        self.len += 1;
    }

    #[inline]
    pub(crate) fn clear(&mut self) {
        self.len = 0;
        self.heap.truncate(0);
    }
}

impl<R: Runtime, T: Copy, const N: usize> Deref for SmallVec<R, T, N> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        self.inline.get(..self.len).unwrap_or(&self.heap)
    }
}

impl<R: Runtime, T: Copy, const N: usize> DerefMut for SmallVec<R, T, N> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        self.inline.get_mut(..self.len).unwrap_or(&mut self.heap)
    }
}
