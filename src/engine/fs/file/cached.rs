// SPDX-License-Identifier: GPL-2.0

//! Writes through the page cache.
//!
//! A write allocates its disk blocks at once and notes them in the file's `unsynced` map. The
//! kernel may write them back whenever it likes, since no record names them yet. `settle` commits
//! them.

use super::{
    blocks_of, bytes_of, holds::Deferred, obstacle::Obstacle, raise, unsynced::promised_pages,
    walk, within, FileOp, Step,
};
use crate::{
    atomic::Relaxed,
    collections::SmallVec,
    format::{stamp_of, Addr, Extent, Run, State, Tier, BLOCK_BYTES, BLOCK_SIZE},
    seam::{Cache, CacheSpan, Pins, Platform, Sink, Source, Vector},
    store::{Fit, FlushCursor, Priority, Request},
    Error, Result,
};
use core::ops::Range;

/// A file that has come this far gets whole runs of disk to itself.
const STREAM_BLOCKS: u64 = 256;

/// The disk blocks for a cached write. Dropping it frees those that the write did not reach.
pub(super) struct Reservation<'a, P: Platform> {
    step: &'a Step<'a, P>,
    /// For blocks that were not unsynced already, in order.
    extents: SmallVec<P, Extent, 4>,
    /// The block after the last that the write has put in the cache.
    reached: u64,
    /// The extents for which PM is set aside, until the first of them becomes the file's.
    promised: u64,
    /// Whether a power cut may leave a block part old and part new.
    pub(super) may_tear: bool,
}

impl<'a, P: Platform> Reservation<'a, P> {
    pub(super) fn new(step: &'a Step<'a, P>) -> Self {
        Self {
            step,
            extents: SmallVec::new(Extent::hole(0..0)),
            reached: 0,
            promised: 0,
            may_tear: false,
        }
    }

    /// Reserves as many of `blocks` as there is room for, and returns the block after them. `place`
    /// finds a place for the first few of the blocks that it is given, near a goal.
    pub(super) fn reserve(
        &mut self,
        blocks: Range<u64>,
        place: impl Fn(Range<u64>, Option<Addr>) -> Result<Run>,
    ) -> Result<u64> {
        let file = self.step.op.file;
        let mut goal = self.step.op.goal_for(blocks.start);
        let mut next = blocks.start;
        while next < blocks.end {
            let unsynced = file.unsynced.map.get(next).extent.clip(next..blocks.end);
            let unsynced = match unsynced.has_data() {
                true => unsynced.clip(file.home(next).extent.blocks()),
                false => unsynced,
            };
            let run = if self.may_reuse(&unsynced) {
                unsynced.run()
            } else {
                let run = match place(unsynced.blocks(), goal) {
                    Err(Error::NoSpace) if next > blocks.start => break,
                    run => run?,
                };
                let (counter, stamp) = (self.step.counter, stamp_of(self.step.time));
                let extent = Extent {
                    counter,
                    stamp,
                    ..Extent::new(next, run, State::Written)
                };
                let pushed = self.extents.try_push(extent);
                pushed.inspect_err(|_| self.step.op.release_unsynced(&extent))?;
                run
            };
            (next, goal) = (next + run.len, Some(run.end()));
        }
        Ok(next)
    }

    /// Whether `unsynced`, which lies within one home, has a place that may take the new bytes.
    fn may_reuse(&self, unsynced: &Extent) -> bool {
        let is_committed = || {
            let home = self.step.op.file.home(unsynced.start).extent;
            home.has_data() && home.addr_of(unsynced.start) == unsynced.addr
        };
        unsynced.has_data() && (self.may_tear || !is_committed())
    }

    /// Sets PM aside for the extents' records, so that committing them cannot fail.
    pub(super) fn promise_log_space(&mut self) -> Result {
        let op = self.step.op;
        let unsynced = &op.file.unsynced;
        let continues = |extent: &Extent| {
            let before = unsynced.map.get(extent.start.saturating_sub(1)).extent;
            before.has_data() && before.end() == extent.start && before.run().end() == extent.addr
        };
        let added = self
            .extents
            .iter()
            .filter(|extent| !continues(extent))
            .count() as u64;
        // First, because a parallel writer may reach its disk before this one stores the cursor.
        let cursor = op.store.io().flush_cursor();
        op.promise_extents(added, self.step.priority, cursor)?;
        self.promised = added;
        Ok(())
    }

    /// Makes the reserved blocks below `end` the file's. Their span is locked and filled.
    pub(super) fn hand_over(&mut self, end: u64) {
        let unsynced = &self.step.op.file.unsynced;
        self.reached = end;
        for extent in self
            .extents
            .iter_mut()
            .filter(|it| it.len > 0 && it.start < end)
        {
            self.promised = 0;
            let part = extent.clip(0..end);
            unsynced.insert(part);
            *extent = extent.clip(part.end()..u64::MAX);
        }
    }

    /// Completes the write to a span, up to block `end`.
    fn commit(&mut self, span: impl CacheSpan<P>, end: u64) {
        let Step { op, bytes, .. } = self.step;
        self.hand_over(end);
        if end * BLOCK_SIZE > bytes.start {
            raise(&op.file.size, bytes.end.min(end * BLOCK_SIZE));
        }
        span.commit(true);
    }

    /// Caches one block: the write's part of it, over what it held.
    fn cache_block(
        &mut self,
        block: u64,
        bounce: &mut P::Vec<u8>,
        source: &mut impl Source<P>,
    ) -> Result {
        let Step { op, bytes, .. } = self.step;
        let whole = bytes_of(&(block..block + 1));
        let new = within(bytes, &whole);
        bounce.try_grow(BLOCK_BYTES, 0)?;
        let staged = &mut bounce[..(new.end - new.start) as usize];
        source.copy_to(staged)?;

        let has_data = op.file.locate(block, 0).extent.has_data();
        let mut span = loop {
            let mut span = op.cache().lock(*op, block..block + 1)?;
            match span.fresh_bytes() {
                Some(_) if has_data && self.step.keeps_part_of(block) => drop(span),
                Some(fresh) => {
                    fresh.fill(0);
                    break span;
                }
                None => break span,
            }
            op.cache().fetch(*op, block..block + 1)?;
        };
        // A mapping may have stored something after the end of the file.
        let gap = within(&(op.file.size()..new.start), &(whole.start..new.start));
        span.seek(gap.start);
        span.zero((new.start - gap.start) as usize)?;
        span.copy_from(staged)?;
        self.commit(span, block + 1);
        Ok(())
    }

    /// Caches whole blocks from the start of `blocks`.
    fn cache_span(
        &mut self,
        blocks: Range<u64>,
        bounce: &mut P::Vec<u8>,
        source: &mut impl Source<P>,
    ) -> Result {
        let Step { op, .. } = self.step;
        let mut span = op.cache().lock(*op, blocks)?;
        let blocks = span.blocks();
        if let Some(fresh) = span.fresh_bytes() {
            source.copy_to(fresh)?;
            self.commit(span, blocks.end);
            return Ok(());
        }
        // A copy that fails must not damage what is there, so each block is staged first.
        bounce.try_grow(BLOCK_BYTES, 0)?;
        span.seek(blocks.start * BLOCK_SIZE);
        let mut end = blocks.start;
        let outcome = blocks.clone().try_for_each(|_| {
            source.copy_to(bounce)?;
            end += 1;
            span.copy_from(bounce)
        });
        if end > blocks.start {
            self.commit(span, end);
        }
        outcome
    }
}

impl<P: Platform> Drop for Reservation<'_, P> {
    fn drop(&mut self) {
        for extent in self.extents.iter().filter(|extent| extent.len > 0) {
            self.step.op.release_unsynced(extent);
        }
        if self.promised > 0 {
            let before = self
                .step
                .op
                .file
                .unsynced
                .extents
                .fetch_sub(self.promised, Relaxed);
            self.step.op.store.repromise(
                promised_pages(before),
                promised_pages(before - self.promised),
            );
        }
    }
}

impl<P: Platform> Step<'_, P> {
    /// Finds disk for some of `blocks`: the file's own where it is unwritten, and otherwise new.
    pub(super) fn place_on_disk(
        &self,
        blocks: Range<u64>,
        goal: Option<Addr>,
        tier: Tier,
    ) -> Result<Run> {
        // A checkpoint may be writing to an unwritten block that has a version in the journal.
        let home = |block| self.op.file.home_as_read(block);
        let mut homes = walk(blocks.clone(), home).map(|entry| entry.extent);
        let is_usable = |home: &Extent| {
            !home.addr.is_pm()
                && !self.op.store.is_out_of_order(home.addr.device())
                && !self.op.file.loans.is_lent(home.blocks())
        };
        let reserved = homes.find(|it| it.state == State::Unwritten && is_usable(it));
        let end = match reserved {
            Some(reserved) if reserved.start == blocks.start => return Ok(reserved.run()),
            Some(reserved) => reserved.start,
            None => blocks.end,
        };
        self.op
            .allocate_on_disk(blocks.start..end, goal, tier, self.priority)
    }

    /// Writes some or all of the step to the cache, for `tier`, and returns the bytes written.
    ///
    /// All that needs space comes before `source` is touched, so the caller can try again.
    pub(crate) fn write_cached(
        &self,
        tier: Tier,
        source: &mut impl Source<P>,
    ) -> Result<Range<u64>> {
        let Self { op, bytes, .. } = self;
        let file = op.file;
        if file.extents.is_full() || file.unsynced.map.is_full() {
            return Err(Error::TooBig);
        }
        let mut blocks = blocks_of(bytes);
        // A partial last block that the write leaves behind is rewritten, to zero its end.
        let tail = file.size() / BLOCK_SIZE;
        let has_tail = file.size() % BLOCK_SIZE != 0 && file.locate(tail, 0).extent.has_data();
        let mut tail = if has_tail && tail < blocks.start {
            tail..tail + 1
        } else {
            0..0
        };

        let is_append = bytes.start >= file.size();
        if !is_append && file.unsynced.turn.is_taken() && file.unsynced.has_sealed(blocks.clone()) {
            op.give_way(Obstacle::Sealed)?;
        }
        op.expect_readable(tail.clone())?;
        self.expect_readable_edges()?;

        let mut reservation = Reservation::new(self);
        for part in [&mut tail, &mut blocks]
            .into_iter()
            .filter(|part| !part.is_empty())
        {
            op.expect_idle(part.clone())?;
            op.unmap(part.clone(), Pins::Wait)?;
            let place = |blocks, goal| self.place_on_disk(blocks, goal, tier);
            part.end = reservation.reserve(part.clone(), place)?;
            file.unsynced.touch(part.clone());
        }
        reservation.promise_log_space()?;

        let mut bounce = P::Vec::default();
        if !tail.is_empty() {
            reservation.cache_block(tail.start, &mut bounce, source)?;
        }
        let whole = bytes.start.div_ceil(BLOCK_SIZE)..blocks.end.min(bytes.end / BLOCK_SIZE);
        reservation.reached = blocks.start;
        while reservation.reached < blocks.end {
            let next = reservation.reached;
            let outcome = match whole.contains(&next) {
                true => reservation.cache_span(next..whole.end, &mut bounce, source),
                false => reservation.cache_block(next, &mut bounce, source),
            };
            match outcome {
                Ok(()) => {}
                Err(error) if reservation.reached == blocks.start => return Err(error),
                // The write is short, and the next step meets the error again.
                Err(_) => break,
            }
        }

        let written = within(bytes, &(0..reservation.reached * BLOCK_SIZE));
        op.inode.touch_mtime(self.time);
        Ok(written)
    }
}

impl<P: Platform> FileOp<'_, P> {
    /// The place on a disk that would continue the block before `block`.
    pub(super) fn goal_for(&self, block: u64) -> Option<Addr> {
        let before = self.file.locate(block.checked_sub(1)?, 0).extent;
        before.is_disk_data().then(|| before.addr_of(block))
    }

    /// Allocates disk for the first few of `blocks`.
    pub(super) fn allocate_on_disk(
        &self,
        blocks: Range<u64>,
        goal: Option<Addr>,
        tier: Tier,
        priority: Priority,
    ) -> Result<Run> {
        let extends = blocks.end * BLOCK_SIZE > self.file.size();
        let fit = if extends && blocks.end >= STREAM_BLOCKS {
            Fit::Stream
        } else {
            Fit::Compact
        };
        let blocks = blocks.end - blocks.start;
        let request = Request { blocks, goal, fit };
        match self.check_may_wait() {
            Ok(()) => self.store.allocate_disk_near(request, tier, priority),
            Err(_) => self.store.try_allocate_disk(request, tier),
        }
    }

    /// Sets PM aside for logging so many more unsynced extents, written since `cursor`.
    pub(super) fn promise_extents(
        &self,
        added: u64,
        priority: Priority,
        cursor: FlushCursor,
    ) -> Result {
        let (unsynced, store) = (&self.file.unsynced, self.store);
        let more = |before| promised_pages(before + added) - promised_pages(before);
        match more(unsynced.extents.load(Relaxed)) {
            0 => {}
            pages => store.space().check_pm_room(pages, priority.for_log())?,
        }
        let before = unsynced.extents.fetch_add(added, Relaxed);
        if before == 0 {
            unsynced.flush_cursor.store(cursor.0, Relaxed);
        }
        store.repromise(0, more(before));
        self.note(|changes| changes.promised = true);
        Ok(())
    }

    /// Frees blocks that were never committed, except those that are the file's own already.
    pub(super) fn release_unsynced(&self, extent: &Extent) {
        self.store.forget_overlays(extent.run());
        for home in walk(extent.blocks(), |block| self.file.home(block)).map(|entry| entry.extent) {
            let part = extent.clip(home.blocks());
            if home.state == State::Hole || home.addr != part.addr {
                let blocks = Deferred::ReleaseUnused(part.run());
                self.file.holds.free(self.store, blocks);
            }
        }
    }
}
