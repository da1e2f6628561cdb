// SPDX-License-Identifier: GPL-2.0

//! Finds the parts of a file that would be better in one run.
//!
//! A *fragment* is a short range of a file that can be read without a seek. A *span* is fragments
//! that follow each other. Only whole fragments are ever moved, so a move adds no seek, and a file
//! that is left alone runs out of spans to join.

use super::{batch::readable_home, Hosted};
use crate::{
    format::{Addr, Extent, State, Tier},
    fs::file::{File, ALL_BLOCKS},
    map::{walk, Entry},
    store::Store,
};
use core::ops::Range;

/// A span has at most about so many seeks, so that moving it takes a slow disk only seconds.
pub(super) const MAX_SEEKS: u64 = 64;

/// Data in PM is taken along, unasked, only where it is shorter than this.
const MAX_STRAY_BLOCKS: u64 = 256;

/// Which data may move, apart from short runs on disks.
#[derive(Clone, Copy)]
pub(super) enum Scope {
    /// Strays: what lies in PM between disk data, and was last used before this time.
    Strays { used_before: u32 },
    /// All of it, to this tier.
    To(Tier),
}

#[derive(Clone)]
pub(super) struct Fragment {
    pub(super) blocks: Range<u64>,
    /// The tier on which it belongs.
    pub(super) tier: Tier,
    /// Where it lies, if on that tier.
    pub(super) addr: Option<Addr>,
}

impl Fragment {
    pub(super) fn len(&self) -> u64 {
        self.blocks.end - self.blocks.start
    }
}

pub(super) struct Span {
    pub(super) first: Fragment,
    pub(super) end: u64,
    pub(super) fragments: u64,
    /// The blocks of its longest fragment.
    pub(super) longest: u64,
    /// The seeks that reading it takes.
    pub(super) seeks: u64,
    /// Whether more fragments follow, which did not fit.
    pub(super) is_cut: bool,
}

/// A walk over part of one file. It takes no lock, so what it finds may have changed since.
pub(super) struct Finder<'a, P: Hosted> {
    pub(super) store: &'a Store<P>,
    pub(super) file: &'a File<P>,
    pub(super) scope: Scope,
    /// A run of this many blocks is no fragment.
    pub(super) long: u64,
    /// How many extents it has looked at.
    pub(super) visits: u64,
    /// Whether it has passed a stray that is still in use.
    pub(super) met_warm_stray: bool,
}

impl<P: Hosted> Finder<'_, P> {
    /// The fragment that starts at `start`, or else the next block at which one may.
    pub(super) fn fragment_at(&mut self, start: u64) -> Result<Fragment, u64> {
        if start >= ALL_BLOCKS.end {
            return Err(start);
        }
        let first = self.home(start);
        let (extent, tier) = (first.extent, self.tier_of(&first.extent));
        let before = self.before(start);
        let fragment = match self.scope {
            _ if extent.state == State::Hole => return Err(extent.end()),
            Scope::To(wanted) if tier != wanted => self.newcomer(start, wanted)?,
            Scope::Strays { used_before } if tier == 0 => {
                let before = before.filter(|it| !it.addr.is_pm()).ok_or(extent.end())?;
                self.stray(start, self.tier_of(&before), used_before)?
            }
            _ if before.is_some_and(|it| it.addr_of(start) == extent.addr) => {
                return Err(extent.end())
            }
            _ => {
                let follows = |it: &Entry| it.extent.addr == extent.addr_of(it.extent.start);
                let blocks = self.extend(start, self.long, follows)?;
                let addr = Some(extent.addr);
                Fragment { blocks, tier, addr }
            }
        };
        let readable = |block| readable_home(self.store, self.file, block);
        if walk(fragment.blocks.clone(), readable).any(|it| it.extent.state == State::Hole) {
            return Err(fragment.blocks.end);
        }
        Ok(fragment)
    }

    /// The span that begins with `first`, and has at most `most` blocks unless that alone has more.
    pub(super) fn span_from(&mut self, first: Fragment, most: u64) -> Span {
        // A read that runs on beneath what comes from PM needs no seek.
        let distance = |it: &Fragment| Some(it.addr?.bits().wrapping_sub(it.blocks.start));
        let mut last_distance = distance(&first);
        let mut span = Span {
            end: first.blocks.end,
            fragments: 1,
            longest: first.len(),
            seeks: 1,
            is_cut: false,
            first,
        };
        while let Ok(next) = self.fragment_at(span.end) {
            if next.tier != span.first.tier {
                break;
            }
            if next.blocks.end - span.first.blocks.start > most || span.seeks >= MAX_SEEKS {
                span.is_cut = true;
                break;
            }
            if next.addr.is_some() && distance(&next) != last_distance {
                (span.seeks, last_distance) = (span.seeks + 1, distance(&next));
            }
            span.end = next.blocks.end;
            span.fragments += 1;
            span.longest = span.longest.max(next.len());
        }
        span
    }

    /// The address that would have `block` follow the one before it, if that is on `tier`.
    pub(super) fn goal(&self, block: u64, tier: Tier) -> Option<Addr> {
        let before = self.before(block).filter(|it| self.tier_of(it) == tier)?;
        Some(before.addr_of(block))
    }

    /// What is not on `tier` yet, from `start` on.
    fn newcomer(&mut self, start: u64, tier: Tier) -> Result<Fragment, u64> {
        let space = self.store.space();
        let is_elsewhere = |it: &Entry| space.tier(it.extent.addr.device()) != tier;
        let blocks = self.extend(start, self.long, is_elsewhere)?;
        let addr = None;
        Ok(Fragment { blocks, tier, addr })
    }

    /// What is in PM from `start` on, after data on `tier`.
    fn stray(&mut self, start: u64, tier: Tier, used_before: u32) -> Result<Fragment, u64> {
        let mut used = 0;
        let blocks = self.extend(start, MAX_STRAY_BLOCKS.min(self.long), |it| {
            if it.extent.addr.is_pm() {
                used = used.max(it.extent.stamp).max(it.read_stamp);
            }
            it.extent.addr.is_pm()
        })?;
        if self.tier_of(&self.file.home(blocks.end).extent) != tier {
            return Err(blocks.end);
        }
        if used >= used_before {
            // With no time at all, strays are to stay.
            self.met_warm_stray |= used_before > 0;
            return Err(blocks.end);
        }
        let addr = None;
        Ok(Fragment { blocks, tier, addr })
    }

    /// The blocks from `start` on whose extents `belong`. If they reach `limit`, gives how far it came.
    fn extend(
        &mut self,
        start: u64,
        limit: u64,
        mut belongs: impl FnMut(&Entry) -> bool,
    ) -> Result<Range<u64>, u64> {
        let mut end = start;
        while end - start < limit && end < ALL_BLOCKS.end {
            let entry = self.home(end);
            if entry.extent.state == State::Hole || !belongs(&entry) {
                break;
            }
            end = entry.extent.end();
        }
        match end - start {
            // The file has just changed.
            0 => Err(start + 1),
            len if len < limit => Ok(start..end),
            _ => Err(end),
        }
    }

    fn home(&mut self, block: u64) -> Entry {
        self.visits += 1;
        self.file.home(block).clip(block..u64::MAX)
    }

    /// The extent that has the block before `block`.
    fn before(&self, block: u64) -> Option<Extent> {
        let before = self.file.home(block.checked_sub(1)?).extent;
        (before.state != State::Hole).then_some(before)
    }

    fn tier_of(&self, extent: &Extent) -> Tier {
        self.store.space().tier(extent.addr.device())
    }
}
