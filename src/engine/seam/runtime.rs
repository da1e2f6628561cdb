// SPDX-License-Identifier: GPL-2.0

//! Memory, locks and CPUs.

pub use crate::vector::Vector;

use crate::{atomic::AtomicU32, format::Checksum, Result};
use core::ops::DerefMut;

/// Services that belong to no volume. No allocation may enter file system reclaim.
pub trait Runtime: Checksum + Sized + 'static {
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

    /// Sleeps until woken, unless `word` no longer holds `value`. May return early.
    ///
    /// A fatal signal gives [`crate::Error::Interrupted`].
    fn wait(word: &AtomicU32, value: u32) -> Result;

    /// Wakes all who wait on `word`, which the caller has just changed.
    fn wake(word: &AtomicU32);

    /// Lets other tasks run during a long loop.
    fn relax();

    /// Tells a checker of lock order that this thread is about to take one of the engine's own
    /// locks.
    #[inline]
    fn note_lock(_class: RangeClass, _shared: bool) {}

    /// Tells it that the thread has released that lock, or given up waiting for it.
    #[inline]
    fn note_unlock(_class: RangeClass) {}

    /// Tells a test that counts work that this thread is searching one leaf of an extent map.
    #[inline]
    fn note_lookup() {}
}

/// The locks that the engine builds for itself, outermost first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RangeClass {
    /// A full volume's room for an overwrite.
    Reserve,
    /// The turn to settle many files together.
    SettleBatch,
    /// The end of a file.
    EndOfFile,
    /// Blocks of a file.
    Blocks,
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
    /// Which inodes lie away from their homes.
    Guests,
    /// One per-CPU transaction journal.
    Transaction,
    /// The shape of an extent map.
    ExtentTree,
    /// One leaf of an extent map. A split or merge holds two.
    ExtentLeaf,
    /// What waits for the holds on one file to end.
    Holds,
    /// The blocks of the data journal.
    Journal,
    /// One CPU's free inodes.
    InodePool,
    /// The label of one disk, while it is written and flushed.
    Label,
    /// One CPU's free blocks on one device.
    BlockPool,
    /// The flushes of one disk.
    Flush,
    /// A lock under which no other is taken.
    Innermost,
}

/// A sleeping lock round a `T`.
pub trait Lock<T> {
    /// Proof that the lock is held.
    type Guard<'a>: DerefMut<Target = T>
    where
        Self: 'a;

    /// Makes an unlocked lock, waiting for memory if it needs any.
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
