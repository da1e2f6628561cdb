// SPDX-License-Identifier: GPL-2.0

//! Writes through the page cache.
//!
//! A write allocates its disk blocks at once and notes them in the file's `unsynced` map. The
//! kernel may write them back whenever it likes, since no record names them yet. `settle` commits
//! them.

use super::{blocks_of, bytes_of, raise, unsynced::promised_pages, walk, within, FileOp, Step};
use crate::{
    atomic::{Relaxed, SeqCst},
    collections::SmallVec,
    format::{stamp_of, Addr, Extent, Run, State, Tier, BLOCK_BYTES, BLOCK_SIZE},
    seam::{Cache, CacheSpan, Pins, Platform, Source, Vector},
    store::{Fit, Request},
    Error, Result,
};
use core::ops::Range;

/// A file that has come this far gets whole runs of disk to itself.
const STREAM_BLOCKS: u64 = 256;

/// The disk blocks for a cached write. Dropping it frees those that the write did not reach.
struct Reservation<'a, P: Platform> {
    step: &'a Step<'a, P>,
    /// For blocks that were not unsynced already, in order.
    extents: SmallVec<P, Extent, 4>,
    /// The block after the last that the write has put in the cache.
    reached: u64,
    /// The extents for which PM is set aside, until the first of them becomes the file's.
    promised: u64,
}

impl<P: Platform> Reservation<'_, P> {
    /// Reserves as many of `blocks` as the disks have room for, and returns the block after them.
    fn reserve(&mut self, blocks: Range<u64>, tier: Tier) -> Result<u64> {
        let file = self.step.op.file;
        let before = blocks
            .start
            .checked_sub(1)
            .map(|block| file.locate(block, 0).extent);
        let mut goal = before
            .filter(Extent::is_disk_data)
            .map(|it| it.addr_of(blocks.start));
        let mut next = blocks.start;
        while next < blocks.end {
            let unsynced = file.unsynced.map.get(next).extent.clip(next..blocks.end);
            let run = if unsynced.has_data() {
                unsynced.run()
            } else {
                let run = match self.place(unsynced.blocks(), goal, tier) {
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

    /// Finds disk for some of `blocks`: the file's own where it is unwritten, and otherwise new.
    fn place(&self, blocks: Range<u64>, goal: Option<Addr>, tier: Tier) -> Result<Run> {
        let mut homes = self
            .step
            .op
            .file
            .homes(blocks.clone())
            .map(|entry| entry.extent);
        let is_usable =
            |addr: Addr| !addr.is_pm() && !self.step.op.store.is_out_of_order(addr.device());
        let reserved = homes.find(|it| it.state == State::Unwritten && is_usable(it.addr));
        let end = match reserved {
            Some(reserved) if reserved.start == blocks.start => return Ok(reserved.run()),
            Some(reserved) => reserved.start,
            None => blocks.end,
        };
        let extends = end * BLOCK_SIZE > self.step.op.file.size();
        let fit = if extends && end >= STREAM_BLOCKS {
            Fit::Stream
        } else {
            Fit::Compact
        };
        let blocks = end - blocks.start;
        self.step.op.store.allocate_disk_near(
            Request { blocks, goal, fit },
            tier,
            self.step.priority,
        )
    }

    /// Sets PM aside for the extents' records, so that committing them cannot fail.
    fn promise_log_space(&mut self) -> Result {
        let op = self.step.op;
        let (unsynced, store) = (&op.file.unsynced, op.store);
        let continues = |extent: &Extent| {
            let before = unsynced.map.get(extent.start.saturating_sub(1)).extent;
            before.has_data() && before.end() == extent.start && before.run().end() == extent.addr
        };
        let added = self
            .extents
            .iter()
            .filter(|extent| !continues(extent))
            .count() as u64;
        let more = |before| promised_pages(before + added) - promised_pages(before);
        match more(unsynced.extents.load(Relaxed)) {
            0 => {}
            pages => store
                .space()
                .check_pm_room(pages, self.step.priority.for_log())?,
        }
        // First, because a parallel writer may reach its disk before this one stores the cursor.
        let cursor = store.io().flush_cursor();
        let before = unsynced.extents.fetch_add(added, Relaxed);
        if before == 0 {
            unsynced.flush_cursor.store(cursor.0, Relaxed);
        }
        store.repromise(0, more(before));
        self.promised = added;
        op.note(|changes| changes.promised = true);
        Ok(())
    }

    /// Makes the reserved blocks below `end` the file's. Their span is locked and filled.
    fn hand_over(&mut self, end: u64) {
        let unsynced = &self.step.op.file.unsynced;
        self.reached = end;
        for extent in self
            .extents
            .iter_mut()
            .filter(|it| it.len > 0 && it.start < end)
        {
            self.promised = 0;
            let part = extent.clip(0..end);
            unsynced.blocks.fetch_add(part.len, SeqCst);
            unsynced.map.set(part.into(), drop);
            *extent = extent.clip(part.end()..u64::MAX);
        }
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
        bounce.try_grow(BLOCK_BYTES, 0)?;
        op.copy_to_buffer(whole.start, bounce)?;
        let new = within(bytes, &whole);
        let mut span = op.cache().lock(*op, block..block + 1)?;
        let new = (new.start - whole.start) as usize..(new.end - whole.start) as usize;
        source.copy_to(&mut bounce[new])?;
        span.copy_from_slice(bounce);
        self.hand_over(block + 1);
        span.commit(true);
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
        let (start, mut end) = (span.blocks().start, span.blocks().end);
        let mut outcome = Ok(());
        if span.is_fresh() {
            source.copy_to(&mut span)?;
        } else {
            // A copy that fails must not damage what is there, so each block is staged first.
            bounce.try_grow(BLOCK_BYTES, 0)?;
            end = start;
            outcome = span.chunks_mut(BLOCK_BYTES).try_for_each(|block| {
                source.copy_to(bounce)?;
                block.copy_from_slice(bounce);
                end += 1;
                Ok(())
            });
        }
        self.hand_over(end);
        span.commit(end > start);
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
    /// Writes some or all of the step to the cache, for `tier`, and returns the bytes written. If
    /// `direct`, they are written through it at once.
    ///
    /// All that needs space comes before `source` is touched, so the caller can try again.
    pub(crate) fn write_cached(
        &self,
        tier: Tier,
        direct: bool,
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

        let extents = SmallVec::new(Extent::hole(0..0));
        let mut reservation = Reservation {
            step: self,
            extents,
            reached: 0,
            promised: 0,
        };
        for part in [&mut tail, &mut blocks]
            .into_iter()
            .filter(|part| !part.is_empty())
        {
            op.unmap(part.clone(), Pins::Wait)?;
            part.end = reservation.reserve(part.clone(), tier)?;
            if part.start < file.unsynced.sealed.load(Relaxed) {
                file.unsynced.late_writes.fetch_add(1, Relaxed);
            }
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
        raise(&file.size, written.end);
        op.inode.touch_mtime(self.time);
        // What cannot be written stays cached, for the next sync to send elsewhere.
        if direct && op.cache().write_back(*op, blocks.clone()).is_ok() {
            op.cache().discard(blocks);
        }
        Ok(written)
    }
}

impl<P: Platform> FileOp<'_, P> {
    /// Frees blocks that were never committed, except those borrowed from an unwritten extent.
    pub(super) fn release_unsynced(&self, extent: &Extent) {
        for home in walk(extent.blocks(), |block| self.file.home(block)).map(|entry| entry.extent) {
            let part = extent.clip(home.blocks());
            if home.state != State::Unwritten || home.addr != part.addr {
                self.store.release_unused(part.run());
            }
        }
    }
}
