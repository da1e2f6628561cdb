// SPDX-License-Identifier: GPL-2.0

//! Gathering: a batch that moves each span of its files into one run, within its tier.
//!
//! It is a migration like any other, except that the places are chosen first, since a span moves
//! only if there is a better one.

use super::{
    batch::Batch,
    spans::{Finder, Fragment, Scope, Span, MAX_SEEKS},
    Hosted, InodeRef, Tiering,
};
use crate::{
    format::{Addr, Extent, Run, State, Tier, BLOCK_SIZE},
    fs::{file::ALL_BLOCKS, Inode},
    seam::{Cache, Migration, Vector},
    store::{ANY_DISK_TIER, LONG_RUN_BLOCKS},
    Result,
};
use core::ops::Range;

/// A gathering looks at about so many extents.
const MAX_VISITS: u64 = 16384;

/// Unasked, it moves this much to save a seek. If the span's longest fragment would grow by half,
/// which cannot happen to the same bytes often, it moves the larger amount.
const BLOCKS_PER_SEEK: u64 = 256;
const MOST_BLOCKS_PER_SEEK: u64 = 1024;

/// Why files are gathered.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    /// The disks are idle. The fragments that lie in `clearing` move even if they join nothing.
    Idle {
        used_before: u32,
        clearing: Option<Run>,
    },
    /// Someone has asked for the file to be on this tier.
    Request(Tier),
}

pub(super) struct Gathering<'a, P: Hosted> {
    tiering: &'a Tiering<P>,
    purpose: Purpose,
    batch: Batch<'a, P>,
    /// The blocks that it may take, and those that it has.
    limit: u64,
    blocks: u64,
    seeks: u64,
    visits: u64,
}

impl<'a, P: Hosted> Gathering<'a, P> {
    pub(super) fn new(tiering: &'a Tiering<P>, purpose: Purpose) -> Self {
        let kind = match purpose {
            Purpose::Idle { .. } => Migration::Defrag,
            Purpose::Request(_) => Migration::Requested,
        };
        // The copies must not take the last of the room from writers.
        let room = tiering.store.space().room_to_grow().max(0) as u64;
        let limit = tiering.group_size().min(room / 2);
        Self {
            tiering,
            purpose,
            batch: Batch::new(tiering, kind, limit),
            limit,
            blocks: 0,
            seeks: 0,
            visits: 0,
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.visits >= MAX_VISITS || self.seeks >= MAX_SEEKS
    }

    /// Adds the spans that begin in `blocks` and are worth moving. Returns the block that it
    /// reached, which is short of their end only if it is now full.
    pub(super) fn add(&mut self, inode: InodeRef<'a, P>, blocks: Range<u64>) -> Result<u64> {
        let store = &self.tiering.store;
        let mut finder = Finder {
            store,
            file: inode.file()?,
            scope: self.scope(&inode),
            long: LONG_RUN_BLOCKS.min(self.tiering.group_size() / 2),
            visits: self.visits,
            met_warm_stray: false,
        };
        let (mut places, mut next) = (P::Vec::<Extent>::default(), blocks.start);
        while next < blocks.end && !self.is_full() {
            next = match finder.fragment_at(next) {
                Ok(first) => self.plan(&mut finder, first, &mut places),
                Err(later) => later,
            };
            self.visits = finder.visits;
        }
        if finder.met_warm_stray {
            store.rearranged().put_back(inode.ino(), blocks.start..next);
        }
        if !places.is_empty() {
            self.batch.add_placed(inode, &places)?;
        }
        Ok(next)
    }

    /// Makes the moves, and returns the blocks moved. It fails as [`Batch::move_to`] does.
    pub(super) fn finish(self) -> Result<u64> {
        self.batch.move_to(ANY_DISK_TIER)
    }

    fn scope(&self, inode: &Inode<P>) -> Scope {
        // Loads through a mapping leave no trace.
        let keeps_pm = inode.pin() == Some(0) || inode.cache().is_mapped();
        match self.purpose {
            Purpose::Request(tier) => Scope::To(tier),
            Purpose::Idle { .. } if keeps_pm => Scope::Strays { used_before: 0 },
            Purpose::Idle { used_before, .. } => Scope::Strays { used_before },
        }
    }

    /// Adds a place for what should move of the span that begins with `first`, and returns the block
    /// at which to go on.
    fn plan(
        &mut self,
        finder: &mut Finder<'_, P>,
        first: Fragment,
        places: &mut P::Vec<Extent>,
    ) -> u64 {
        let store = &self.tiering.store;
        let longest = store.space().longest_in(first.tier);
        let span = finder.span_from(first, self.limit.min(longest));
        let start = span.first.blocks.start;
        if span.end - start > self.limit || places.try_reserve(1).is_err() {
            return span.end;
        }
        if self.blocks + span.end - start > self.limit {
            self.seeks = MAX_SEEKS;
            return start;
        }

        let (place, next) = match self.join(finder, &span, places.last()) {
            Some(place) => (Some(place), span.end),
            // Each fragment may be in the way by itself.
            None if self.clearing().is_some() => (self.clear(&span.first), span.first.blocks.end),
            None => (None, span.end),
        };
        if let Some(place) = place {
            self.blocks += place.len;
            self.seeks += if next == span.end { span.seeks } else { 1 };
            places.push(place);
        }
        next
    }

    /// Allocates a place that saves seeks in `span`, if there is one and it is worth the move.
    /// `planned` is the file's last place in this batch.
    fn join(
        &self,
        finder: &Finder<'_, P>,
        span: &Span,
        planned: Option<&Extent>,
    ) -> Option<Extent> {
        let (store, first, shunned) = (&self.tiering.store, &span.first, self.clearing());
        let (start, saved) = (first.blocks.start, span.fragments - 1);
        let at = |start: u64, addr: Addr, saved: u64| {
            let len = span.end - start;
            let run = Run { addr, len };
            if !self.is_worth(span, len, saved) || shunned.is_some_and(|it| it.overlaps(run)) {
                return None;
            }
            Some(Extent::new(start, store.allocate_at(run)?, State::Written))
        };

        // Cheapest of all is for the first fragment to stay, and the rest to follow it.
        let behind_first = first.addr.map(|addr| addr.plus(first.len()));
        if let Some(place) = behind_first.and_then(|addr| at(first.blocks.end, addr, saved)) {
            return Some(place);
        }
        let goal = match planned.filter(|it| it.end() == start) {
            Some(planned) => Some(planned.run().end()),
            None => finder.goal(start, first.tier),
        };
        // Where a tier has several disks, long spans are its stripes.
        let len = span.end - start;
        let is_stripe = len >= finder.long && store.space().disks_in(first.tier) > 1;
        let goal = goal.filter(|it| !is_stripe && store.space().tier(it.device()) == first.tier);
        if let Some(place) = goal.and_then(|addr| at(start, addr, saved + 1)) {
            return Some(place);
        }

        if !self.is_worth(span, len, saved) {
            return None;
        }
        // Leave room for what follows.
        let rest = finder
            .file
            .size()
            .div_ceil(BLOCK_SIZE)
            .saturating_sub(start);
        let hoped = if span.is_cut { rest.max(len) } else { len };
        let run = store.allocate_whole(first.tier, len, hoped, shunned)?;
        Some(Extent::new(start, run, State::Written))
    }

    /// Whether to move so many `blocks` of `span` in order to have so many seeks `saved`.
    fn is_worth(&self, span: &Span, blocks: u64, saved: u64) -> bool {
        let is_balanced = 3 * span.longest <= 2 * (span.end - span.first.blocks.start);
        let allowed = match self.purpose {
            Purpose::Request(_) => ALL_BLOCKS.end,
            Purpose::Idle { .. } if is_balanced => MOST_BLOCKS_PER_SEEK,
            Purpose::Idle { .. } => BLOCKS_PER_SEEK,
        };
        saved > 0 && blocks.div_ceil(saved) <= allowed
    }

    /// Allocates another place for a fragment, if it lies in what is being cleared.
    fn clear(&self, fragment: &Fragment) -> Option<Extent> {
        let (addr, len, clearing) = (fragment.addr?, fragment.len(), self.clearing()?);
        if !clearing.overlaps(Run { addr, len }) {
            return None;
        }
        let store = &self.tiering.store;
        let run = store.allocate_whole(fragment.tier, len, len, Some(clearing))?;
        Some(Extent::new(fragment.blocks.start, run, State::Written))
    }

    fn clearing(&self) -> Option<Run> {
        match self.purpose {
            Purpose::Idle { clearing, .. } => clearing,
            Purpose::Request(_) => None,
        }
    }
}
