// SPDX-License-Identifier: GPL-2.0

//! The free runs of a disk, by address and by length.
//!
//! The front of a run may be *kept* for the file that ends just before it. Those blocks are free
//! like any others, but a search by length does not see them.

use crate::{
    collections::OrderedMap,
    seam::{Runtime, Vector},
};
use core::ops::Range;

/// A run is long if seeking to it costs little beside reading it. A shorter one is a *scrap*.
pub(crate) const LONG_RUN_BLOCKS: u64 = 2048;

/// Scraps are counted by where they start, in so many zones.
const ZONES: u64 = 256;

#[derive(Clone, Copy)]
struct Free {
    end: u64,
    kept: u64,
}

pub(super) struct Runs<R: Runtime> {
    /// No two of them touch.
    by_start: OrderedMap<R, u64, Free>,
    /// The length and the start of the part of each that is not kept, if there is one.
    by_length: OrderedMap<R, (u64, u64), ()>,
    free: u64,
    kept: u64,
    /// The shortest run that is long. A tiny disk has lower standards.
    long: u64,
    /// The blocks in scraps: in all, and in each zone.
    scraps: u64,
    zones: R::Vec<u64>,
    zone_blocks: u64,
}

impl<R: Runtime> Runs<R> {
    /// An empty set, for a disk of so many blocks.
    pub(super) fn new(disk_blocks: u64) -> Self {
        let mut zones = R::Vec::default();
        zones.extend_with(ZONES as usize, |_| 0);
        Self {
            by_start: OrderedMap::default(),
            by_length: OrderedMap::default(),
            free: 0,
            kept: 0,
            long: LONG_RUN_BLOCKS.min(disk_blocks / 32),
            scraps: 0,
            zones,
            zone_blocks: disk_blocks / ZONES + 1,
        }
    }

    pub(super) fn free(&self) -> u64 {
        self.free
    }

    pub(super) fn kept(&self) -> u64 {
        self.kept
    }

    pub(super) fn scraps(&self) -> u64 {
        self.scraps
    }

    /// Whether so much is in scraps that filling them matters more than a seek.
    pub(super) fn is_scattered(&self) -> bool {
        self.scraps > self.free / 4
    }

    pub(super) fn long(&self) -> u64 {
        self.long
    }

    /// The free runs, in order.
    pub(super) fn iter(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        self.by_start.iter().map(|&(start, free)| start..free.end)
    }

    /// The runs of at least `blocks`, shortest first.
    pub(super) fn fitting(&self, blocks: u64) -> impl Iterator<Item = Range<u64>> + '_ {
        let found = self.by_length.iter_from((blocks, 0));
        found.map(|&((len, start), ())| start..start + len)
    }

    /// The shortest run of at least `blocks` that has none in `shunned`.
    pub(super) fn fitting_outside(&self, blocks: u64, shunned: &Range<u64>) -> Option<Range<u64>> {
        let mut from = (blocks, 0);
        loop {
            let &((len, start), ()) = self.by_length.iter_from(from).next()?;
            if start + len <= shunned.start || start >= shunned.end {
                return Some(start..start + len);
            }
            from = (len, shunned.end);
        }
    }

    pub(super) fn longest(&self) -> Option<Range<u64>> {
        self.longest_below(u64::MAX)
    }

    pub(super) fn longest_scrap(&self) -> Option<Range<u64>> {
        self.longest_below(self.long)
    }

    fn longest_below(&self, blocks: u64) -> Option<Range<u64>> {
        let last = (blocks.checked_sub(1)?, u64::MAX);
        let &((len, start), ()) = self.by_length.neighbours(last).0?;
        Some(start..start + len)
    }

    /// How many blocks are free from `start` on, kept or not.
    pub(super) fn free_at(&self, start: u64) -> u64 {
        let before = self.by_start.neighbours(start).0;
        before.map_or(0, |(_, free)| free.end.saturating_sub(start))
    }

    /// How much is kept of the run that starts at `start`.
    pub(super) fn kept_at(&self, start: u64) -> u64 {
        self.by_start.get(start).map_or(0, |free| free.kept)
    }

    /// The stretch of about `blocks` that has the most in scraps.
    pub(super) fn most_scattered(&self, blocks: u64) -> Range<u64> {
        let width = (blocks / self.zone_blocks).clamp(1, ZONES);
        let stretches = (0..).zip(self.zones.windows(width as usize));
        let worst = stretches.max_by_key(|(_, zones)| zones.iter().sum::<u64>());
        let first: u64 = worst.map_or(0, |(first, _)| first);
        first * self.zone_blocks..(first + width) * self.zone_blocks
    }

    /// Takes up to `want` consecutive blocks from `start`, if that block is free.
    pub(super) fn take_at(&mut self, start: u64, want: u64) -> Option<Range<u64>> {
        let &(first, free) = self.by_start.neighbours(start).0?;
        if start >= free.end {
            return None;
        }
        let taken = start..free.end.min(start + want);
        self.remove(first, free);
        self.insert(first..taken.start, free.kept);
        self.insert(taken.end..free.end, 0);
        Some(taken)
    }

    /// Adds `blocks`, unless any of them is already free.
    pub(super) fn give(&mut self, mut blocks: Range<u64>) -> bool {
        let (before, after) = self.by_start.neighbours(blocks.start);
        let (before, after) = (before.copied(), after.copied());
        if before.is_some_and(|(_, free)| free.end > blocks.start)
            || after.is_some_and(|(start, _)| start < blocks.end)
        {
            return false;
        }
        let mut kept = 0;
        if let Some((start, free)) = before.filter(|(_, free)| free.end == blocks.start) {
            self.remove(start, free);
            (blocks.start, kept) = (start, free.kept);
        }
        // What the run after kept was for the file that has just given these up.
        if let Some((start, free)) = after.filter(|&(start, _)| start == blocks.end) {
            self.remove(start, free);
            blocks.end = free.end;
        }
        self.insert(blocks, kept);
        true
    }

    /// Changes how much is kept of the run that starts at `start`, if there is one.
    pub(super) fn keep(&mut self, start: u64, change: impl FnOnce(u64) -> u64) {
        let Some(&free) = self.by_start.get(start) else {
            return;
        };
        let kept = change(free.kept);
        if kept != free.kept {
            self.remove(start, free);
            self.insert(start..free.end, kept);
        }
    }

    fn insert(&mut self, Range { start, end }: Range<u64>, kept: u64) {
        let len = end - start;
        if len == 0 {
            return;
        }
        let kept = kept.min(len);
        self.by_start.insert(start, Free { end, kept });
        if kept < len {
            self.by_length.insert((len - kept, start + kept), ());
        }
        self.free += len;
        self.kept += kept;
        if len < self.long {
            self.scraps += len;
            self.zones[(start / self.zone_blocks) as usize] += len;
        }
    }

    fn remove(&mut self, start: u64, Free { end, kept }: Free) {
        let len = end - start;
        self.by_start.remove(start);
        self.by_length.remove((len - kept, start + kept));
        self.free -= len;
        self.kept -= kept;
        if len < self.long {
            self.scraps -= len;
            self.zones[(start / self.zone_blocks) as usize] -= len;
        }
    }
}
