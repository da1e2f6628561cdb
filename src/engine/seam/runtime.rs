// SPDX-License-Identifier: GPL-2.0

//! Memory, locks and CPUs.

use crate::{atomic::AtomicU32, Result};
use core::ops::DerefMut;

/// Services that belong to no volume. No allocation may enter file system reclaim.
pub trait Runtime: Sized + 'static {
    /// A growable array.
    type Vec<T>: Vector<T>;
    /// A sleeping lock.
    type Mutex<T>: Lock<T>;
    /// A heap cell that is set at most once. While empty it costs one pointer.
    type Once<T>: Once<T>;

    /// How many CPUs there can be. Never changes.
    fn cpus() -> usize;

    /// The caller's CPU, below [`Runtime::cpus`]. Only a hint: the caller may move at any time.
    fn cpu() -> usize;

    /// Continues a CRC-32C, with no inversion before or after.
    fn crc32c(crc: u32, bytes: &[u8]) -> u32;

    /// Sleeps until woken, unless `word` no longer holds `value`. May return early.
    fn wait(word: &AtomicU32, value: u32);

    /// Wakes all who wait on `word`, which the caller has just changed.
    fn wake(word: &AtomicU32);

    /// Lets other tasks run during a long loop.
    fn relax();
}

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

/// The engine's mutexes, outermost first. `lock/mod.rs` gives the whole order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockClass {
    /// The superblock.
    Superblock,
    /// An inode's attributes and names. A rename holds up to five.
    Meta,
    /// The pages of an inode's log.
    LogChain,
    /// One per-CPU transaction journal.
    Transaction,
    /// The shape of an extent map.
    ExtentTree,
    /// One leaf of an extent map. A split or merge holds two.
    ExtentLeaf,
    /// The blocks of the data journal.
    Journal,
    /// One CPU's free inodes.
    InodePool,
    /// One CPU's free blocks on one device.
    BlockPool,
    /// A lock under which no other is taken.
    Innermost,
}

/// A sleeping lock round a `T`. It may be moved while nobody holds it.
pub trait Lock<T> {
    /// Proof that the lock is held.
    type Guard<'a>: DerefMut<Target = T>
    where
        Self: 'a;

    /// Makes an unlocked lock.
    fn new(value: T, class: LockClass) -> Self;

    /// Locks, while holding `depth` other locks of the same class.
    fn lock_nested(&self, depth: u32) -> Self::Guard<'_>;

    /// Locks.
    fn lock(&self) -> Self::Guard<'_> {
        self.lock_nested(0)
    }
}

/// A heap cell that is set at most once. When two race to set it, one value is dropped.
pub trait Once<T>: Default {
    /// The value, if set.
    fn get(&self) -> Option<&T>;

    /// Sets the cell if it is empty, and returns what it holds.
    fn try_set(&self, value: T) -> Result<&T>;

    /// Like [`Once::try_set`], but waits for memory.
    fn set(&self, value: T) -> &T;
}
