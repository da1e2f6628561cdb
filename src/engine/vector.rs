// SPDX-License-Identifier: GPL-2.0

//! The growable array, which each platform provides. It is part of the seam, and lies below the
//! format because decoding needs it.

use crate::Result;
use core::ops::DerefMut;

/// A growable array.
///
/// What a caller or the media can size is allocated fallibly, before any state changes. The
/// methods that wait for memory serve the indexes after a commit point, where there is no way back.
pub trait Vector<T>: Default + DerefMut<Target = [T]> {
    /// Makes room for `additional` more items, growing geometrically.
    fn try_reserve(&mut self, additional: usize) -> Result;

    /// Inserts `item` at `index`, waiting for memory if no room was reserved.
    fn insert(&mut self, index: usize, item: T);

    /// Appends `count` items, each made from its index, waiting for memory if no room was reserved.
    fn extend_with(&mut self, count: usize, make: impl FnMut(usize) -> T);

    /// Removes the item at `index`.
    fn remove(&mut self, index: usize) -> T;

    /// Drops the items from `len` on.
    fn truncate(&mut self, len: usize);

    /// Appends `item`, waiting for memory if no room was reserved.
    fn push(&mut self, item: T) {
        self.insert(self.len(), item);
    }

    /// Appends a copy of `items`, waiting for memory if no room was reserved.
    fn extend(&mut self, items: &[T])
    where
        T: Copy,
    {
        self.extend_with(items.len(), |index| items[index]);
    }

    /// Removes the last item.
    fn pop(&mut self) -> Option<T> {
        let last = self.len().checked_sub(1)?;
        Some(self.remove(last))
    }

    /// Appends `item`.
    fn try_push(&mut self, item: T) -> Result {
        self.try_reserve(1)?;
        self.push(item);
        Ok(())
    }

    /// Appends a copy of `items`.
    fn try_extend(&mut self, items: &[T]) -> Result
    where
        T: Copy,
    {
        self.try_reserve(items.len())?;
        self.extend(items);
        Ok(())
    }

    /// Appends copies of `item` until the length is at least `len`.
    fn try_grow(&mut self, len: usize, item: T) -> Result
    where
        T: Copy,
    {
        let additional = len.saturating_sub(self.len());
        self.try_reserve(additional)?;
        self.extend_with(additional, |_| item);
        Ok(())
    }

    /// Makes an array that holds a copy of `items`, waiting for memory.
    fn copy_of(items: &[T]) -> Self
    where
        T: Copy,
    {
        let mut copy = Self::default();
        copy.extend(items);
        copy
    }

    /// Makes an array of `len` copies of `item`.
    fn try_filled(len: usize, item: T) -> Result<Self>
    where
        T: Copy,
    {
        let mut items = Self::default();
        items.try_grow(len, item)?;
        Ok(items)
    }

    /// Makes an array of `len` items, each made from its index.
    fn try_from_fn(len: usize, make: impl FnMut(usize) -> T) -> Result<Self> {
        let mut items = Self::default();
        items.try_reserve(len)?;
        items.extend_with(len, make);
        Ok(items)
    }
}
