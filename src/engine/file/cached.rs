// SPDX-License-Identifier: GPL-2.0

//! Writes through the page cache.
//!
//! A write allocates its disk blocks at once and notes them in the file's `unsynced` map. The
//! kernel may write them back whenever it likes, since no record names them yet. `settle` commits
//! them.

use super::{blocks_of, bytes_of, extents::ExtentMap, raise, walk, within, write::Step, File};
use crate::{
    atomic::{Acquire, AtomicU32, AtomicU64, Relaxed, SeqCst},
    collections::SmallVec,
    format::{Addr, DeviceSet, Extent, Run, State, Tier, BLOCK_BYTES, BLOCK_SIZE, MAX_FILE_BLOCKS},
    seam::{Cache, CacheSpan, Pins, Platform, Source, Vector},
    space::{Fit, Priority, Request},
    volume::stamp_of,
    Error, Inode, Result, Volume,
};
use core::ops::Range;

/// Fewer than fit in a page of log.
const EXTENTS_PER_PROMISED_PAGE: u64 = 128;

/// A file that has come this far gets whole runs of disk to itself.
const STREAM_BLOCKS: u64 = 256;

pub(super) struct Unsynced<P: Platform> {
    pub(super) map: ExtentMap<P>,
    /// The blocks in `map`.
    pub(super) blocks: AtomicU64,
    /// At least the extents in `map`. PM is set aside for logging that many.
    extents: AtomicU64,
    /// The disks that `map` names.
    pub(super) devices: AtomicU32,
    /// The volume's flush cursor from before the first of these writes.
    pub(super) flush_cursor: AtomicU32,
    /// A flush for the blocks below this may be under way.
    pub(super) sealed: AtomicU64,
    /// Counts writes below `sealed`, and the times that it fell.
    pub(super) late_writes: AtomicU32,
}

impl<P: Platform> Default for Unsynced<P> {
    fn default() -> Self {
        Self {
            map: ExtentMap::default(),
            blocks: AtomicU64::new(0),
            extents: AtomicU64::new(0),
            devices: AtomicU32::new(0),
            flush_cursor: AtomicU32::new(0),
            sealed: AtomicU64::new(0),
            late_writes: AtomicU32::new(0),
        }
    }
}

impl<P: Platform> Unsynced<P> {
    #[inline]
    pub(super) fn blocks(&self) -> u64 {
        self.blocks.load(Acquire)
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.blocks() == 0
    }

    #[inline]
    pub(super) fn overlaps(&self, blocks: Range<u64>) -> bool {
        !self.is_empty() && self.map.range(blocks).next().is_some()
    }

    /// Forgets `blocks`, which have been committed or dropped.
    pub(super) fn remove(&self, blocks: Range<u64>) {
        let mut removed = 0;
        self.map
            .set(Extent::hole(blocks).into(), |old| removed += old.len);
        self.blocks.fetch_sub(removed, SeqCst);
    }

    /// Gives back the PM set aside for extents that are gone. The caller holds the whole file.
    pub(super) fn recount(&self, volume: &Volume<P>) {
        let extents = self.map.len();
        let before = self.extents.swap(extents, Relaxed);
        volume
            .space
            .repromise(promised_pages(before), promised_pages(extents));
        if extents == 0 {
            self.devices.store(0, Relaxed);
            self.sealed.store(0, Relaxed);
            self.late_writes.fetch_add(1, Relaxed);
        }
    }
}

/// The log pages that committing so many extents, and the times, could take.
fn promised_pages(extents: u64) -> u64 {
    match extents {
        0 => 0,
        _ => 2 + extents / EXTENTS_PER_PROMISED_PAGE,
    }
}

impl<P: Platform> File<P> {
    /// Whether committing a change to `bytes` would overtake cached data: either by changing the
    /// same blocks, or by committing a size beyond them.
    #[inline]
    pub(crate) fn would_overtake(&self, bytes: &Range<u64>) -> bool {
        !self.unsynced.is_empty()
            && (bytes.end > self.durable_size() || self.unsynced.overlaps(blocks_of(bytes)))
    }

    /// Whether any of `blocks` has a newer version in the cache.
    pub(crate) fn is_unsynced(&self, blocks: Range<u64>) -> bool {
        self.unsynced.overlaps(blocks)
    }
}

impl<P: Platform> Inode<P> {
    /// Whether the page cache holds data that the log does not name yet.
    #[inline]
    pub fn has_unsynced_data(&self) -> bool {
        self.file().is_ok_and(|file| !file.unsynced.is_empty())
    }

    /// For writeback: how many blocks from `block` on lie alike, and where they go if unsynced.
    pub fn unsynced_run(&self, block: u64) -> (u64, Option<Addr>) {
        self.run_from(block, |file| file.unsynced.map.get(block).extent)
    }

    /// For filling the cache: how many blocks from `block` on lie alike, and where if on a disk.
    pub fn disk_run(&self, block: u64) -> (u64, Option<Addr>) {
        self.run_from(block, |file| {
            super::overlay(&file.unsynced.map, block, |block| file.home(block)).extent
        })
    }

    fn run_from(&self, block: u64, find: impl FnOnce(&File<P>) -> Extent) -> (u64, Option<Addr>) {
        match self.file().map(find) {
            Ok(extent) if block < MAX_FILE_BLOCKS => (
                extent.end() - block,
                extent.is_disk_data().then(|| extent.addr_of(block)),
            ),
            _ => (MAX_FILE_BLOCKS, None),
        }
    }
}

/// The disk blocks for a cached write. Dropping it frees those that the write did not reach.
struct Reservation<'a, P: Platform> {
    volume: &'a Volume<P>,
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
        let file = self.step.file;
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
                pushed.inspect_err(|_| self.volume.release_unsynced(file, &extent))?;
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
            .file
            .homes(blocks.clone())
            .map(|entry| entry.extent);
        let reserved = homes.find(|it| it.state == State::Unwritten && !it.addr.is_pm());
        let end = match reserved {
            Some(reserved) if reserved.start == blocks.start => return Ok(reserved.run()),
            Some(reserved) => reserved.start,
            None => blocks.end,
        };
        let extends = end * BLOCK_SIZE > self.step.file.size();
        let fit = if extends && end >= STREAM_BLOCKS {
            Fit::Stream
        } else {
            Fit::Compact
        };
        self.volume.allocate_disk_near(
            Request {
                blocks: end - blocks.start,
                goal,
                fit,
            },
            tier,
        )
    }

    /// Sets PM aside for the extents' records, so that committing them cannot fail.
    fn promise_log_space(&mut self) -> Result {
        let (unsynced, space) = (&self.step.file.unsynced, &self.volume.space);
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
            pages => space.check_pm_room(pages, Priority::Metadata)?,
        }
        let before = unsynced.extents.fetch_add(added, Relaxed);
        if before == 0 {
            unsynced
                .flush_cursor
                .store(self.volume.flush_cursor(), Relaxed);
        }
        space.repromise(0, more(before));
        self.promised = added;
        self.volume.list_unsynced(self.step.inode);
        Ok(())
    }

    /// Makes the reserved blocks below `end` the file's. Their span is locked and filled.
    fn hand_over(&mut self, end: u64) {
        let unsynced = &self.step.file.unsynced;
        self.reached = end;
        for extent in self
            .extents
            .iter_mut()
            .filter(|it| it.len > 0 && it.start < end)
        {
            self.promised = 0;
            let part = extent.clip(0..end);
            unsynced
                .devices
                .fetch_or(DeviceSet::of(part.addr.device()).0, Relaxed);
            unsynced.blocks.fetch_add(part.len, SeqCst);
            unsynced.map.set(part.into(), drop);
            *extent = extent.clip(part.end()..u64::MAX);
        }
    }
}

impl<P: Platform> Drop for Reservation<'_, P> {
    fn drop(&mut self) {
        for extent in self.extents.iter().filter(|extent| extent.len > 0) {
            self.volume.release_unsynced(self.step.file, extent);
        }
        if self.promised > 0 {
            let before = self
                .step
                .file
                .unsynced
                .extents
                .fetch_sub(self.promised, Relaxed);
            self.volume.space.repromise(
                promised_pages(before),
                promised_pages(before - self.promised),
            );
        }
    }
}

impl<P: Platform> Volume<P> {
    /// Writes some or all of a step to the cache, and returns the bytes written.
    ///
    /// All that needs space comes before `source` is touched, so the caller can try again.
    pub(super) fn write_cached(
        &self,
        step: &Step<'_, P>,
        tier: Tier,
        direct: bool,
        source: &mut impl Source<P>,
    ) -> Result<Range<u64>> {
        let Step {
            inode, file, bytes, ..
        } = step;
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
            volume: self,
            step,
            extents,
            reached: 0,
            promised: 0,
        };
        for part in [&mut tail, &mut blocks]
            .into_iter()
            .filter(|part| !part.is_empty())
        {
            if inode.cache().is_mapped() {
                inode.cache().unmap(part.clone(), Pins::Wait)?;
            }
            part.end = reservation.reserve(part.clone(), tier)?;
            if part.start < file.unsynced.sealed.load(Relaxed) {
                file.unsynced.late_writes.fetch_add(1, Relaxed);
            }
        }
        reservation.promise_log_space()?;

        let mut bounce = P::Vec::default();
        if !tail.is_empty() {
            self.cache_block(&mut reservation, tail.start, &mut bounce, source)?;
        }
        let whole = bytes.start.div_ceil(BLOCK_SIZE)..blocks.end.min(bytes.end / BLOCK_SIZE);
        reservation.reached = blocks.start;
        while reservation.reached < blocks.end {
            let next = reservation.reached;
            let outcome = match whole.contains(&next) {
                true => self.cache_span(&mut reservation, next..whole.end, &mut bounce, source),
                false => self.cache_block(&mut reservation, next, &mut bounce, source),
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
        inode.touch_mtime(step.time);
        if direct {
            inode.cache().write_back(self, inode, blocks.clone())?;
            inode.cache().discard(blocks);
        }
        Ok(written)
    }

    /// Caches one block: the write's part of it, over what it held.
    fn cache_block(
        &self,
        reservation: &mut Reservation<'_, P>,
        block: u64,
        bounce: &mut P::Vec<u8>,
        source: &mut impl Source<P>,
    ) -> Result {
        let Step {
            inode, file, bytes, ..
        } = reservation.step;
        let whole = bytes_of(&(block..block + 1));
        bounce.try_grow(BLOCK_BYTES, 0)?;
        self.copy_to_buffer(inode, file, whole.start, bounce)?;
        let new = within(bytes, &whole);
        let mut span = inode.cache().lock(self, inode, block..block + 1)?;
        let new = (new.start - whole.start) as usize..(new.end - whole.start) as usize;
        source.copy_to(&mut bounce[new])?;
        span.copy_from_slice(bounce);
        reservation.hand_over(block + 1);
        span.commit(true);
        Ok(())
    }

    /// Caches whole blocks from the start of `blocks`.
    fn cache_span(
        &self,
        reservation: &mut Reservation<'_, P>,
        blocks: Range<u64>,
        bounce: &mut P::Vec<u8>,
        source: &mut impl Source<P>,
    ) -> Result {
        let inode = reservation.step.inode;
        let mut span = inode.cache().lock(self, inode, blocks)?;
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
        reservation.hand_over(end);
        span.commit(end > start);
        outcome
    }

    /// Allocates on `tier` or a slower one; failing that, on any disk.
    pub(crate) fn allocate_disk_near(&self, request: Request, tier: Tier) -> Result<Run> {
        let slower = self.space.allocate_disk(request, tier..=Tier::MAX);
        slower.or_else(|_| {
            self.space
                .allocate_disk(request, crate::space::ANY_DISK_TIER)
        })
    }

    /// Frees blocks that were never committed, except those borrowed from an unwritten extent.
    pub(super) fn release_unsynced(&self, file: &File<P>, extent: &Extent) {
        for home in walk(extent.blocks(), |block| file.home(block)).map(|entry| entry.extent) {
            let part = extent.clip(home.blocks());
            if home.state != State::Unwritten || home.addr != part.addr {
                self.release(part.run());
            }
        }
    }
}
