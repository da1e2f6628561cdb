// SPDX-License-Identifier: GPL-2.0

//! The allocator of PM: a pool of free blocks for each CPU.
//!
//! Each pool owns a fixed stretch of the device. A block returns to the pool that owns it, and a
//! CPU whose pool is empty takes from the others.

use super::{
    free::{Fit, FreeSet},
    Blocks,
};
use crate::{
    atomic::{AtomicU64, Padded, Relaxed},
    collections::wrap,
    format::HUGE_BLOCKS,
    seam::{Lock, LockClass, Runtime, Vector},
    Result,
};
use core::ops::Range;

/// A small device has fewer pools than there are CPUs.
const MIN_POOL_BLOCKS: u64 = 8 * HUGE_BLOCKS;

/// The device-wide estimate follows each pool in steps of this many blocks.
const ESTIMATE_STEP: u64 = 32;

struct Pool<R: Runtime> {
    set: R::Mutex<FreeSet<R>>,
    /// Changes only under the mutex.
    free: AtomicU64,
}

pub(super) struct PmAllocator<R: Runtime> {
    pools: R::Vec<Padded<Pool<R>>>,
    start: AtomicU64,
    end: AtomicU64,
    pool_blocks: AtomicU64,
    pools_used: AtomicU64,
    free_estimate: Padded<AtomicU64>,
}

impl<R: Runtime> PmAllocator<R> {
    /// An allocator that manages no blocks yet.
    pub(super) fn new() -> Result<Self> {
        let pool = |_| {
            let set = Lock::new(FreeSet::default(), LockClass::BlockPool);
            Padded(Pool {
                set,
                free: AtomicU64::new(0),
            })
        };
        Ok(Self {
            pools: Vector::try_from_fn(R::cpus(), pool)?,
            start: AtomicU64::new(0),
            end: AtomicU64::new(0),
            pool_blocks: AtomicU64::new(MIN_POOL_BLOCKS),
            pools_used: AtomicU64::new(1),
            free_estimate: Padded::default(),
        })
    }

    /// A little under [`Blocks::free`], read from a line that is seldom written.
    #[inline]
    pub(super) fn free_estimate(&self) -> u64 {
        self.free_estimate.load(Relaxed)
    }

    /// The pool that owns `block`.
    #[inline]
    pub(super) fn pool_of(&self, block: u64) -> usize {
        block
            .checked_div(self.pool_blocks.load(Relaxed))
            .unwrap_or(0) as usize
    }

    /// The pool of the caller's CPU.
    #[inline]
    pub(super) fn local_pool(&self) -> usize {
        wrap(R::cpu(), self.pools_used.load(Relaxed) as usize)
    }

    /// The first free block from `block` on.
    pub(super) fn next_free(&self, block: u64) -> Option<u64> {
        let mut pools = self.pools.iter().skip(self.pool_of(block));
        pools.find_map(|pool| pool.set.lock().next_from(block))
    }

    /// Takes up to `want` consecutive blocks from one pool.
    pub(super) fn take_from(&self, pool: usize, want: u64, fit: Fit) -> Option<Range<u64>> {
        self.take_with(pool, |set| set.take(want, fit))
    }

    /// Takes up to `want` consecutive blocks, from the local pool if it can.
    pub(super) fn take(&self, want: u64, fit: Fit) -> Option<Range<u64>> {
        let local = self.local_pool();
        let from_any_pool = |fit| {
            let mut pools = (local..self.pools.len()).chain(0..local);
            pools.find_map(|pool| self.take_from(pool, want, fit))
        };
        // Another CPU's long run is far better than this one's scraps.
        match from_any_pool(fit) {
            None if fit != Fit::Huge => from_any_pool(Fit::Scrap),
            taken => taken,
        }
    }

    #[inline]
    fn take_with(
        &self,
        pool: usize,
        take: impl FnOnce(&mut FreeSet<R>) -> Option<Range<u64>>,
    ) -> Option<Range<u64>> {
        let pool = self
            .pools
            .get(pool)
            .filter(|pool| pool.free.load(Relaxed) > 0)?;
        let mut set = pool.set.lock();
        let taken = take(&mut set)?;
        self.set_free(pool, pool.free.load(Relaxed) - (taken.end - taken.start));
        Some(taken)
    }

    #[inline]
    fn set_free(&self, pool: &Pool<R>, free: u64) {
        let steps = (free / ESTIMATE_STEP).wrapping_sub(pool.free.load(Relaxed) / ESTIMATE_STEP);
        pool.free.store(free, Relaxed);
        if steps != 0 {
            self.free_estimate
                .fetch_add(steps.wrapping_mul(ESTIMATE_STEP), Relaxed);
        }
    }
}

impl<R: Runtime> Blocks for PmAllocator<R> {
    fn reset(&self, blocks: Range<u64>) {
        for pool in self.pools.iter() {
            *pool.set.lock() = FreeSet::default();
            pool.free.store(0, Relaxed);
        }
        let share = blocks.end.div_ceil(self.pools.len().max(1) as u64);
        let pool_blocks = share.next_multiple_of(HUGE_BLOCKS).max(MIN_POOL_BLOCKS);
        self.start.store(blocks.start, Relaxed);
        self.end.store(blocks.end, Relaxed);
        self.pool_blocks.store(pool_blocks, Relaxed);
        self.pools_used
            .store(blocks.end.div_ceil(pool_blocks).max(1), Relaxed);
        self.free_estimate.store(0, Relaxed);
    }

    fn bounds(&self) -> Range<u64> {
        self.start.load(Relaxed)..self.end.load(Relaxed)
    }

    fn free(&self) -> u64 {
        self.pools.iter().map(|pool| pool.free.load(Relaxed)).sum()
    }

    fn take_at(&self, goal: u64, want: u64) -> Option<Range<u64>> {
        self.take_with(self.pool_of(goal), |set| set.take_at(goal, want))
    }

    fn give(&self, mut blocks: Range<u64>) -> bool {
        let managed = self.bounds();
        if blocks.start < managed.start || blocks.end > managed.end {
            return false;
        }
        while !blocks.is_empty() {
            let index = self.pool_of(blocks.start);
            let end = blocks
                .end
                .min((index as u64 + 1) * self.pool_blocks.load(Relaxed));
            let pool = &self.pools[index];
            let mut set = pool.set.lock();
            if !set.give(blocks.start..end) {
                return false;
            }
            self.set_free(pool, pool.free.load(Relaxed) + (end - blocks.start));
            blocks.start = end;
        }
        true
    }

    fn for_each_free(&self, visit: &mut dyn FnMut(Range<u64>) -> Result) -> Result {
        self.pools
            .iter()
            .try_for_each(|pool| pool.set.lock().iter().try_for_each(&mut *visit))
    }
}
