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

    /// See [`Placer::take_whole`].
    pub(super) fn take_whole(
        &self,
        blocks: u64,
        hoped: u64,
        shunned: &Range<u64>,
    ) -> Option<Range<u64>> {
        self.change(|placer| placer.take_whole(blocks, hoped, shunned))
    }

    /// Takes all of `blocks`, or none.
    pub(super) fn take_all(&self, blocks: Range<u64>) -> Option<Range<u64>> {
        let len = blocks.end - blocks.start;
        self.change(
            |Placer { runs, .. }| match runs.free_at(blocks.start) >= len {
                true => runs.take_at(blocks.start, len),
                false => None,
            },
        )
    }

    /// The blocks in scraps, and the shortest run that is none.
    pub(super) fn scraps(&self) -> (u64, u64) {
        let runs = &self.placer.lock().runs;
        (runs.scraps(), runs.long())
    }

    /// Chooses a stretch to be cleared, if the disk is scattered, and then keeps nothing for anyone.
    pub(super) fn begin_clearing(&self) -> Option<Range<u64>> {
        let mut placer = self.placer.lock();
        if !placer.runs.is_scattered() {
            return None;
        }
        placer.change_kept(|_| 0);
        // Its data has to fit the scraps elsewhere, and should leave before programs write there.
        let blocks = (placer.runs.scraps() / 2).min(self.bounds().end / 32);
        Some(
            placer
                .runs
                .most_scattered(blocks.max(2 * placer.runs.long())),
        )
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
