// SPDX-License-Identifier: GPL-2.0

//! The allocator of one disk.
//!
//! It has no pool for each CPU: the best run can only be chosen among all of them, and each
//! allocation is followed by I/O that costs far more than its lock.

use super::{
    placer::{Placer, Stream, Want},
    Blocks,
};
use crate::{
    atomic::{AtomicU64, Relaxed},
    seam::{Lock, LockClass, Runtime},
    Result,
};
use core::ops::Range;

pub(super) struct DiskAllocator<R: Runtime> {
    placer: R::Mutex<Placer<R>>,
    start: AtomicU64,
    end: AtomicU64,
    /// Changes only under the mutex.
    free: AtomicU64,
}

impl<R: Runtime> DiskAllocator<R> {
    /// An allocator that manages no blocks yet.
    pub(super) fn new() -> Self {
        Self {
            placer: Lock::new(Placer::new(0), LockClass::BlockPool),
            start: AtomicU64::new(0),
            end: AtomicU64::new(0),
            free: AtomicU64::new(0),
        }
    }

    /// See [`Placer::resume`].
    pub(super) fn resume(&self, goal: u64, want: Want) -> Result<Range<u64>, Stream> {
        self.change(|placer| placer.resume(goal, want))
    }

    /// See [`Placer::start`].
    pub(super) fn start(
        &self,
        want: Want,
        stream: Stream,
        is_ready: impl Fn(Range<u64>) -> bool,
    ) -> Option<Range<u64>> {
        self.change(|placer| placer.start(want, stream, is_ready))
    }

    /// The most consecutive blocks that it has for anyone.
    pub(super) fn longest(&self) -> u64 {
        let longest = self.placer.lock().runs.longest();
        longest.map_or(0, |run| run.end - run.start)
    }

    pub(super) fn is_scattered(&self) -> bool {
        self.placer.lock().runs.is_scattered()
    }

    fn change<T>(&self, change: impl FnOnce(&mut Placer<R>) -> T) -> T {
        let mut placer = self.placer.lock();
        let outcome = change(&mut placer);
        self.free.store(placer.runs.free(), Relaxed);
        outcome
    }
}

impl<R: Runtime> Blocks for DiskAllocator<R> {
    fn reset(&self, blocks: Range<u64>) {
        self.change(|placer| *placer = Placer::new(blocks.end));
        self.start.store(blocks.start, Relaxed);
        self.end.store(blocks.end, Relaxed);
    }

    fn bounds(&self) -> Range<u64> {
        self.start.load(Relaxed)..self.end.load(Relaxed)
    }

    #[inline]
    fn free(&self) -> u64 {
        self.free.load(Relaxed)
    }

    fn take_at(&self, start: u64, want: u64) -> Option<Range<u64>> {
        self.change(|placer| placer.runs.take_at(start, want))
    }

    fn give(&self, blocks: Range<u64>) -> bool {
        let bounds = self.bounds();
        if blocks.start < bounds.start || blocks.end > bounds.end {
            return false;
        }
        blocks.is_empty() || self.change(|placer| placer.give(blocks))
    }

    fn for_each_free(&self, visit: &mut dyn FnMut(Range<u64>) -> Result) -> Result {
        self.placer.lock().runs.iter().try_for_each(visit)
    }
}
