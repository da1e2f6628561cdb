// SPDX-License-Identifier: GPL-2.0

//! A set of free blocks that keeps aligned 2 MiB runs whole for as long as it can.

use crate::{collections::OrderedMap, format::HUGE_BLOCKS, seam::Runtime};
use core::ops::Range;

/// How many fragments are tried for a fit before a whole run is broken.
const FRAGMENTS_TRIED: usize = 16;

/// The longest run that is kept at hand. A write of one block's length spans two.
const SPARE_BLOCKS: u64 = 2;

/// Which free blocks suit a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fit {
    /// One block of metadata. It comes from the end of a fragment, out of the way of appends.
    Page,
    /// A fragment that is long enough, or else the start of a whole run. On a disk, the shortest
    /// run that is long enough.
    Compact,
    /// The start of a whole run, so that what follows can follow on. On a disk, a place for the
    /// end of a file that may grow further.
    Stream,
    /// Aligned whole runs, or nothing.
    Huge,
    /// Any fragment, however short: the last resort.
    Scrap,
}

/// Both maps lead from the start of a range to its end.
pub(crate) struct FreeSet<R: Runtime> {
    /// Aligned to [`HUGE_BLOCKS`] at both ends.
    whole: OrderedMap<R, u64, u64>,
    /// Each lies within one aligned run and does not fill it.
    fragments: OrderedMap<R, u64, u64>,
    /// The short run that was freed last, in neither map. An overwrite frees as much as the next
    /// one takes, so a series of them leaves the maps alone.
    spare: Option<Range<u64>>,
}

impl<R: Runtime> Default for FreeSet<R> {
    fn default() -> Self {
        Self {
            whole: OrderedMap::default(),
            fragments: OrderedMap::default(),
            spare: None,
        }
    }
}

impl<R: Runtime> FreeSet<R> {
    /// Takes up to `want` consecutive blocks.
    pub(super) fn take(&mut self, want: u64, fit: Fit) -> Option<Range<u64>> {
        let is_wanted = |spare: &mut Range<u64>| spare.end - spare.start == want;
        if let Some(spare) = self
            .spare
            .take_if(|it| fit == Fit::Compact && is_wanted(it))
        {
            return Some(spare);
        }
        self.merge_spare();
        let front = |&(start, end): &(u64, u64)| start..end.min(start + want);
        let whole = || self.whole.first().map(front);
        let fitting = || {
            let mut tried = self.fragments.iter().take(FRAGMENTS_TRIED);
            tried.find(|(start, end)| end - start >= want).map(front)
        };
        let blocks = match fit {
            Fit::Page => self
                .fragments
                .first()
                .map(|&(_, end)| end - 1..end)
                .or_else(whole),
            Fit::Compact => fitting().or_else(whole),
            Fit::Stream => whole().or_else(fitting),
            Fit::Huge => whole(),
            Fit::Scrap => self.fragments.first().map(front),
        }?;
        self.take_at(blocks.start, blocks.end - blocks.start)
    }

    /// Takes up to `want` consecutive blocks from `start`, if that block is free.
    pub(super) fn take_at(&mut self, start: u64, want: u64) -> Option<Range<u64>> {
        self.merge_spare();
        if let Some(free) = containing(&self.fragments, start) {
            let taken = start..free.end.min(start + want);
            cut(&mut self.fragments, free, taken.clone());
            return Some(taken);
        }
        let free = containing(&self.whole, start)?;
        let taken = start..free.end.min(start + want);
        let broken = align_down(start)..taken.end.next_multiple_of(HUGE_BLOCKS);
        cut(&mut self.whole, free, broken.clone());
        for rest in [broken.start..taken.start, taken.end..broken.end] {
            if !rest.is_empty() {
                self.fragments.insert(rest.start, rest.end);
            }
        }
        Some(taken)
    }

    /// Adds `blocks`, unless any of them is already free.
    pub(crate) fn give(&mut self, blocks: Range<u64>) -> bool {
        self.merge_spare();
        if self.overlaps(&blocks) {
            return false;
        }
        match blocks.end - blocks.start {
            ..=SPARE_BLOCKS => self.spare = Some(blocks),
            _ => self.merge(blocks),
        }
        true
    }

    /// Whether any of `blocks` is in the set.
    #[inline]
    pub(crate) fn overlaps(&self, blocks: &Range<u64>) -> bool {
        let meets = |spare: &Range<u64>| spare.start < blocks.end && blocks.start < spare.end;
        self.spare.as_ref().is_some_and(meets)
            || overlaps(&self.whole, blocks)
            || overlaps(&self.fragments, blocks)
    }

    /// The first block in the set from `block` on.
    pub(super) fn next_from(&self, block: u64) -> Option<u64> {
        let around = |ranges: &Ranges<R>| {
            let (before, after) = ranges.neighbours(block);
            [before, after].map(|it| it.map(|&(start, end)| start..end))
        };
        let near = [around(&self.whole), around(&self.fragments)];
        let ranges = near.iter().flatten().chain([&self.spare]).flatten();
        let later = ranges.filter(|range| range.end > block);
        later.map(|range| range.start.max(block)).min()
    }

    #[inline]
    fn merge_spare(&mut self) {
        if let Some(spare) = self.spare.take() {
            self.merge(spare);
        }
    }

    fn merge(&mut self, blocks: Range<u64>) {
        let head_end = blocks.start.next_multiple_of(HUGE_BLOCKS).min(blocks.end);
        let tail_start = align_down(blocks.end).max(head_end);
        for edge in [blocks.start..head_end, tail_start..blocks.end] {
            if !edge.is_empty() {
                self.give_fragment(edge);
            }
        }
        if head_end < tail_start {
            join(&mut self.whole, head_end..tail_start, 0..u64::MAX);
        }
    }

    fn give_fragment(&mut self, blocks: Range<u64>) {
        let run = align_down(blocks.start)..align_down(blocks.start) + HUGE_BLOCKS;
        if join(&mut self.fragments, blocks, run.clone()) == run {
            self.fragments.remove(run.start);
            join(&mut self.whole, run, 0..u64::MAX);
        }
    }

    /// The free ranges, in no useful order.
    pub(super) fn iter(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        self.whole
            .iter()
            .chain(self.fragments.iter())
            .map(|&(start, end)| start..end)
            .chain(self.spare.clone())
    }
}

type Ranges<R> = OrderedMap<R, u64, u64>;

fn align_down(block: u64) -> u64 {
    block - block % HUGE_BLOCKS
}

fn containing<R: Runtime>(ranges: &Ranges<R>, block: u64) -> Option<Range<u64>> {
    let &(start, end) = ranges.neighbours(block).0?;
    (block < end).then_some(start..end)
}

fn overlaps<R: Runtime>(ranges: &Ranges<R>, blocks: &Range<u64>) -> bool {
    ranges
        .neighbours(blocks.end - 1)
        .0
        .is_some_and(|&(_, end)| end > blocks.start)
}

/// Removes `part` from the range `free`.
fn cut<R: Runtime>(ranges: &mut Ranges<R>, free: Range<u64>, part: Range<u64>) {
    match (free.start < part.start, part.end < free.end) {
        (false, false) => drop(ranges.remove(free.start)),
        (false, true) => ranges.replace(free.start, part.end, free.end),
        (true, rest_after) => {
            ranges.replace(free.start, free.start, part.start);
            if rest_after {
                ranges.insert(part.end, free.end);
            }
        }
    }
}

/// Adds `blocks`, merged with its neighbours within `bounds`, and returns the merged range.
fn join<R: Runtime>(ranges: &mut Ranges<R>, blocks: Range<u64>, bounds: Range<u64>) -> Range<u64> {
    let (before, after) = ranges.neighbours(blocks.start);
    let before = before
        .copied()
        .filter(|&(start, end)| end == blocks.start && start >= bounds.start);
    let after = after
        .copied()
        .filter(|&(start, end)| start == blocks.end && end <= bounds.end);
    let merged = before.map_or(blocks.start, |it| it.0)..after.map_or(blocks.end, |it| it.1);
    if before.is_some() && after.is_some() {
        ranges.remove(blocks.end);
    }
    match before.or(after) {
        Some((old, _)) => ranges.replace(old, merged.start, merged.end),
        None => drop(ranges.insert(merged.start, merged.end)),
    }
    merged
}
