// SPDX-License-Identifier: GPL-2.0

//! Range locks, after pNOVA.
//!
//! The engine takes its locks in this order:
//!
//! 0. A full volume's room for an overwrite. Only its holder may wait for the movers.
//! 1. The superblock's mutex; or the turn to settle a batch, and then files' own turns to settle.
//! 2. A file's end-of-file word, to change its size.
//! 3. A file's range lock, once, for all the blocks that the operation needs.
//! 4. Inodes' `Meta` mutexes, in order of inode number.
//! 5. Cached spans. Filling one looks in the extent maps, which may wait for a leaf's mutex.
//! 6. The other mutexes, in the order of [`crate::seam::LockClass`].
//!
//! A page fault takes a range lock, so nothing may fault while holding any of these. Nor may
//! anything wait for the movers, which take them all, or for a disk (see `fs/file/obstacle.rs`).
//! A fatal signal ends a wait for an end-of-file
//! word or a range lock, with [`crate::Error::Interrupted`].

mod interval;
mod segments;
mod word;

pub(crate) use word::Access;

use crate::{
    atomic::{AtomicU8, Relaxed},
    seam::{Once, RangeClass, Runtime},
    Result,
};
use core::ops::Range;
use interval::IntervalLock;
use segments::SegmentLock;
use word::RwWord;

/// How often a file's lock must be found taken before the file counts as shared. A mover's rare
/// visits stay below it.
const COLLISIONS_BEFORE_SHARING: u8 = 4;

/// How a file that turns out to be shared is locked from then on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sharing {
    /// With a reader-writer word for each segment.
    Atomic,
    /// With an interval tree.
    Interval,
    /// As a whole, like NOVA.
    Inode,
}

/// A reader-writer lock over one thing, whose waiters can be killed.
pub(crate) struct WordLock<R: Runtime>(RwWord<R>);

/// Holds a [`WordLock`] until dropped.
pub(crate) struct WordGuard<'a, R: Runtime>(&'a RwWord<R>, RangeClass, Access);

impl<R: Runtime> Default for WordLock<R> {
    fn default() -> Self {
        Self(RwWord::default())
    }
}

impl<R: Runtime> WordLock<R> {
    #[inline]
    pub(crate) fn lock(&self, class: RangeClass, access: Access) -> Result<WordGuard<'_, R>> {
        noted::<R, _>(class, access, || self.0.acquire(access))?;
        Ok(WordGuard(&self.0, class, access))
    }

    /// Locks, or gives [`crate::Error::WouldBlock`].
    pub(crate) fn try_lock(&self, class: RangeClass, access: Access) -> Result<WordGuard<'_, R>> {
        noted::<R, _>(class, access, || self.0.try_acquire(access))?;
        Ok(WordGuard(&self.0, class, access))
    }
}

impl<R: Runtime> Drop for WordGuard<'_, R> {
    #[inline]
    fn drop(&mut self) {
        self.0.release(self.2);
        R::note_unlock(self.1);
    }
}

/// Has `acquire` take a lock in sight of the platform's checker of lock order.
#[inline]
fn noted<R: Runtime, T>(
    class: RangeClass,
    access: Access,
    acquire: impl FnOnce() -> Result<T>,
) -> Result<T> {
    R::note_lock(class, access == Access::Shared);
    acquire().inspect_err(|_| R::note_unlock(class))
}

enum Shared<R: Runtime> {
    Segments(SegmentLock<R>),
    Intervals(IntervalLock<R>),
}

/// A reader-writer lock over ranges of one file's blocks.
///
/// It starts as one word for the whole file. When users keep meeting there, one of them takes the
/// word exclusively and installs a finer lock, which replaces the word for good.
pub(crate) struct RangeLock<R: Runtime> {
    whole: RwWord<R>,
    shared: R::Once<Shared<R>>,
    collisions: AtomicU8,
}

/// Holds a range until dropped.
pub(crate) struct RangeGuard<'a, R: Runtime>(Held<'a, R>);

enum Held<'a, R: Runtime> {
    Whole(&'a RwWord<R>, Access),
    Segments(&'a SegmentLock<R>, u64, Access),
    Interval(&'a IntervalLock<R>, u32),
}

impl<R: Runtime> Default for RangeLock<R> {
    fn default() -> Self {
        Self {
            whole: RwWord::default(),
            shared: Default::default(),
            collisions: AtomicU8::new(0),
        }
    }
}

impl<R: Runtime> RangeLock<R> {
    /// Locks `blocks`, which is not empty. `sharing` matters only if the file now becomes shared.
    #[inline]
    pub(crate) fn lock(
        &self,
        blocks: Range<u64>,
        access: Access,
        sharing: impl FnOnce() -> Sharing,
    ) -> Result<RangeGuard<'_, R>> {
        let acquire = || {
            if !self.is_shared() {
                let collided = self.whole.acquire(access)?;
                if !collided && !self.is_shared() {
                    return Ok(Held::Whole(&self.whole, access));
                }
                return self.after_collision(blocks, access, sharing());
            }
            self.acquire_current(blocks, access)
        };
        noted::<R, _>(RangeClass::Blocks, access, acquire).map(RangeGuard)
    }

    /// Locks `blocks`, or gives [`crate::Error::WouldBlock`]. That counts as no collision, since
    /// the caller comes back to wait.
    pub(crate) fn try_lock(&self, blocks: Range<u64>, access: Access) -> Result<RangeGuard<'_, R>> {
        let acquire = || loop {
            match self.shared.get() {
                Some(Shared::Segments(lock)) => {
                    let words = lock.try_acquire(blocks, access)?;
                    return Ok(Held::Segments(lock, words, access));
                }
                Some(Shared::Intervals(lock)) => {
                    return Ok(Held::Interval(lock, lock.try_acquire(blocks, access)?));
                }
                None => self.whole.try_acquire(access)?,
            }
            if !self.is_shared() {
                return Ok(Held::Whole(&self.whole, access));
            }
            self.whole.release(access);
        };
        noted::<R, _>(RangeClass::Blocks, access, acquire).map(RangeGuard)
    }

    /// Whether several threads have been seen using the file at once.
    #[inline]
    pub(crate) fn is_shared(&self) -> bool {
        self.shared.get().is_some()
    }

    /// Carries on from holding the one word, for which others had come too.
    #[cold]
    fn after_collision(
        &self,
        blocks: Range<u64>,
        access: Access,
        sharing: Sharing,
    ) -> Result<Held<'_, R>> {
        let len = blocks.end - blocks.start;
        if !self.is_shared() && !self.should_become_shared(len, sharing) {
            return Ok(Held::Whole(&self.whole, access));
        }
        self.whole.release(access);
        if !self.is_shared() {
            self.install_finer_lock(len, sharing)?;
        }
        self.acquire_current(blocks, access)
    }

    /// Counts a collision by a request of `len` blocks.
    fn should_become_shared(&self, len: u64, sharing: Sharing) -> bool {
        // Locking everything says nothing of how the file is used.
        if sharing == Sharing::Inode || len > segments::MAX_SEGMENT_BLOCKS * 2 {
            return false;
        }
        let collisions = self.collisions.load(Relaxed) + 1;
        self.collisions
            .store(collisions % COLLISIONS_BEFORE_SHARING, Relaxed);
        collisions >= COLLISIONS_BEFORE_SHARING
    }

    /// Without memory, the one word serves on.
    fn install_finer_lock(&self, len: u64, sharing: Sharing) -> Result {
        let finer = match sharing {
            Sharing::Interval => Ok(Shared::Intervals(IntervalLock::default())),
            _ => SegmentLock::new(len).map(Shared::Segments),
        };
        if let Ok(finer) = finer {
            self.whole.acquire(Access::Exclusive)?;
            let _ = self.shared.try_set(finer);
            self.whole.release(Access::Exclusive);
        }
        Ok(())
    }

    /// Takes whichever lock is in force, counting no collision.
    fn acquire_current(&self, blocks: Range<u64>, access: Access) -> Result<Held<'_, R>> {
        loop {
            match self.shared.get() {
                Some(Shared::Segments(lock)) => {
                    return Ok(Held::Segments(lock, lock.acquire(blocks, access)?, access));
                }
                Some(Shared::Intervals(lock)) => {
                    return Ok(Held::Interval(lock, lock.acquire(blocks, access)?));
                }
                None => {
                    self.whole.acquire(access)?;
                    if !self.is_shared() {
                        return Ok(Held::Whole(&self.whole, access));
                    }
                    self.whole.release(access);
                }
            }
        }
    }
}

impl<R: Runtime> Drop for RangeGuard<'_, R> {
    #[inline]
    fn drop(&mut self) {
        match self.0 {
            Held::Whole(word, access) => word.release(access),
            Held::Segments(lock, words, access) => lock.release(words, access),
            Held::Interval(lock, node) => lock.release(node),
        }
        R::note_unlock(RangeClass::Blocks);
    }
}
