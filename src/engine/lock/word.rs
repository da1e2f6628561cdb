// SPDX-License-Identifier: GPL-2.0

//! A fair reader-writer lock whose waiters sleep.

use crate::{
    atomic::{fence, spin_loop, Acquire, AtomicU32, AtomicU64, Relaxed, SeqCst, SPINS},
    seam::Runtime,
};
use core::marker::PhantomData;

/// How a lock is held. Each value is what the holder adds to the lock's counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u64)]
pub(crate) enum Access {
    Exclusive = 1,
    Shared = 1 << 32,
}

/// A ticket lock: a writer waits for all who came before it, and a reader for the writers among
/// them. So nobody starves.
pub(crate) struct RwWord<R> {
    arrived: AtomicU64,
    left: AtomicU64,
    sleepers: Sleepers<R>,
}

/// Holds an [`RwWord`] until dropped.
pub(crate) struct WordGuard<'a, R: Runtime>(&'a RwWord<R>, Access);

impl<R> Default for RwWord<R> {
    fn default() -> Self {
        Self {
            arrived: AtomicU64::new(0),
            left: AtomicU64::new(0),
            sleepers: Sleepers::default(),
        }
    }
}

impl<R: Runtime> RwWord<R> {
    #[inline]
    pub(crate) fn lock(&self, access: Access) -> WordGuard<'_, R> {
        self.acquire(access);
        WordGuard(self, access)
    }

    /// Locks, and says whether anyone else was there.
    #[inline]
    pub(super) fn acquire(&self, access: Access) -> bool {
        let before = self.arrived.fetch_add(access as u64, Relaxed);
        if self.left.load(Acquire) == before {
            return false;
        }
        self.sleepers
            .wait_until(|| match (access, self.left.load(Acquire)) {
                (Access::Exclusive, left) => left == before,
                (Access::Shared, left) => left as u32 == before as u32,
            });
        true
    }

    #[inline]
    pub(super) fn release(&self, access: Access) {
        self.left.fetch_add(access as u64, SeqCst);
        self.sleepers.wake();
    }
}

impl<R: Runtime> Drop for WordGuard<'_, R> {
    #[inline]
    fn drop(&mut self) {
        self.0.release(self.1);
    }
}

/// Where threads wait for a condition. The count is odd while someone may be asleep.
pub(super) struct Sleepers<R>(AtomicU32, PhantomData<fn() -> R>);

impl<R> Default for Sleepers<R> {
    fn default() -> Self {
        Self(AtomicU32::new(0), PhantomData)
    }
}

impl<R: Runtime> Sleepers<R> {
    #[inline(never)]
    pub(super) fn wait_until(&self, ready: impl Fn() -> bool) {
        for _ in 0..SPINS {
            if ready() {
                return;
            }
            spin_loop();
        }
        loop {
            let round = self.0.fetch_or(1, SeqCst) | 1;
            // Either the waker sees the odd count, or this sees what the waker did.
            fence(SeqCst);
            if ready() {
                return;
            }
            R::wait(&self.0, round);
        }
    }

    /// Call after a sequentially consistent change that may make a condition true.
    #[inline]
    pub(super) fn wake(&self) {
        let round = self.0.load(SeqCst);
        let next = round.wrapping_add(1);
        if round & 1 == 1
            && self
                .0
                .compare_exchange(round, next, SeqCst, Relaxed)
                .is_ok()
        {
            R::wake(&self.0);
        }
    }
}
