// SPDX-License-Identifier: GPL-2.0

//! Range locks, after pNOVA.
//!
//! The engine takes its locks in this order:
//!
//! 1. The superblock's mutex.
//! 2. A file's end-of-file word, to change its size.
//! 3. A file's range lock, once, for all the blocks that the operation needs.
//! 4. Inodes' `Meta` mutexes, in order of inode number.
//! 5. Cached spans. Filling one looks in the extent maps, which may wait for a leaf's mutex.
//! 6. The other mutexes, in the order of [`crate::seam::LockClass`].
//!
//! A page fault takes a range lock, so nothing may fault while holding any of these. Nor may
//! anything wait for the movers, which take them all.

mod interval;
mod segments;
mod word;

pub(crate) use word::{Access, RwWord, WordGuard};

use crate::{
    atomic::{AtomicU8, Relaxed},
    seam::{Once, Runtime},
};
use core::ops::Range;
use interval::IntervalLock;
use segments::SegmentLock;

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
    ) -> RangeGuard<'_, R> {
        if self.shared.get().is_none() {
            let collided = self.whole.acquire(access);
            let guard = RangeGuard(Held::Whole(&self.whole, access));
            if self.shared.get().is_none() {
                if !collided {
                    return guard;
                }
                return self.after_collision(guard, blocks, access, sharing());
            }
        }
        self.lock_again(blocks, access)
    }

    /// Whether several threads have been seen using the file at once.
    #[inline]
    pub(crate) fn is_shared(&self) -> bool {
        self.shared.get().is_some()
    }

    #[cold]
    fn after_collision<'a>(
        &'a self,
        guard: RangeGuard<'a, R>,
        blocks: Range<u64>,
        access: Access,
        sharing: Sharing,
    ) -> RangeGuard<'a, R> {
        let len = blocks.end - blocks.start;
        // Locking everything says nothing of how the file is used.
        if sharing == Sharing::Inode || len > segments::MAX_SEGMENT_BLOCKS * 2 {
            return guard;
        }
        let collisions = self.collisions.load(Relaxed) + 1;
        self.collisions
            .store(collisions % COLLISIONS_BEFORE_SHARING, Relaxed);
        if collisions < COLLISIONS_BEFORE_SHARING {
            return guard;
        }
        drop(guard);
        let finer = match sharing {
            Sharing::Interval => Ok(Shared::Intervals(IntervalLock::default())),
            _ => SegmentLock::new(len).map(Shared::Segments),
        };
        // Without memory the one word serves on.
        if let Ok(finer) = finer {
            let _alone = self.whole.lock(Access::Exclusive);
            let _ = self.shared.try_set(finer);
        }
        self.lock_again(blocks, access)
    }

    /// Takes whichever lock is in force, counting no collision.
    fn lock_again(&self, blocks: Range<u64>, access: Access) -> RangeGuard<'_, R> {
        loop {
            match self.shared.get() {
                Some(Shared::Segments(lock)) => {
                    return RangeGuard(Held::Segments(lock, lock.acquire(blocks, access), access));
                }
                Some(Shared::Intervals(lock)) => {
                    return RangeGuard(Held::Interval(lock, lock.acquire(blocks, access)));
                }
                None => {
                    self.whole.acquire(access);
                    let guard = RangeGuard(Held::Whole(&self.whole, access));
                    if self.shared.get().is_none() {
                        return guard;
                    }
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
    }
}
