// SPDX-License-Identifier: GPL-2.0

//! What share of the reads PM has served lately, and what more PM would have.
//!
//! A sample of the disks' blocks has a roomy sketch to itself, which ranks them. A read would have
//! hit if its block ranked within the room for overlays. That tells by how much more PM would cut
//! the misses, and those are measured.

use super::{
    addrs,
    sketch::{Sketch, MAX_COUNT},
    Store,
};
use crate::{
    format::{mix, Run},
    seam::{Lock, LockClass, Once, Platform, Runtime},
    Counter, Result,
};

/// The sizes of PM that are tried, as multiples of the real one.
const MULTIPLES: [u64; 3] = [1, 2, 4];

/// About how many sampled blocks fit in PM.
const SAMPLES_IN_PM: u64 = 1024;

/// The sketch's words for each of those, and the reads after which it is halved.
const WORDS_PER_SAMPLE: u64 = 8;
const READS_PER_SAMPLE: u64 = 24;

/// In each second with reads, the earlier ones lose this share of their weight.
const DECAY_SHARE: u64 = 32;

/// One, in a chance or a share.
const WHOLE: u64 = 1_000_000;

/// The share that PM serves of the reads that get past the page cache, in millionths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReadShares {
    /// As measured.
    pub now: u64,
    /// As estimated for twice the PM.
    pub doubled: u64,
    /// As estimated for four times the PM.
    pub quadrupled: u64,
}

/// The bytes read from PM, and from the disks.
#[derive(Default)]
pub(super) struct Traffic {
    /// Since the mount, as last sampled.
    totals: [u64; 2],
    /// Up to then, with the older ones fading.
    recent: [u64; 2],
}

pub(super) struct Forecast<R: Runtime> {
    /// One block in this many is sampled. It is a power of two.
    rarity: u64,
    pm_blocks: u64,
    ranks: R::Mutex<Ranks<R>>,
}

struct Ranks<R: Runtime> {
    sketch: Sketch<R>,
    /// How many blocks have at least each count.
    at_least: [u32; MAX_COUNT as usize + 2],
    /// What has been added to the sketch since it was halved.
    added: u64,
    /// The reads that each size of PM would have missed, in millionths.
    misses: [u64; MULTIPLES.len()],
}

impl<R: Runtime> Forecast<R> {
    #[inline(never)]
    pub(super) fn new(pm_blocks: u64) -> Result<Self> {
        let ranks = Ranks {
            sketch: Sketch::new(WORDS_PER_SAMPLE * pm_blocks.min(SAMPLES_IN_PM))?,
            at_least: Default::default(),
            added: 0,
            misses: Default::default(),
        };
        Ok(Self {
            rarity: pm_blocks.div_ceil(SAMPLES_IN_PM).next_power_of_two(),
            pm_blocks,
            ranks: Lock::new(ranks, LockClass::Innermost),
        })
    }

    /// Notes a read of disk data, made while PM had `room` for so many overlays.
    pub(super) fn note_read(&self, run: Run, room: u64) {
        // The sketch hashes the address too, and must not get only some of its lines.
        for addr in addrs(run).filter(|it| mix(!it.bits()) & (self.rarity - 1) == 0) {
            let rooms = MULTIPLES.map(|it| (room + (it - 1) * self.pm_blocks) / self.rarity);
            self.ranks.lock().note_read(addr.bits(), rooms);
        }
    }
}

impl<R: Runtime> Ranks<R> {
    fn note_read(&mut self, key: u64, rooms: [u64; MULTIPLES.len()]) {
        let count = usize::from(self.sketch.add(key, 1));
        let hotter = u64::from(self.at_least[count + 1]);
        let peers = u64::from(self.at_least[count])
            .saturating_sub(hotter)
            .max(1);
        for (misses, room) in self.misses.iter_mut().zip(rooms) {
            // Its peers share what the hotter ones leave. No PM holds a block that is new.
            let kept = room.saturating_sub(hotter).min(peers) * u64::from(count > 0);
            *misses = misses.saturating_add(WHOLE - WHOLE * kept / peers);
        }
        if count == usize::from(MAX_COUNT) {
            return;
        }
        self.at_least[count + 1] += 1;
        self.added += 1;
        if self.added >= self.sketch.words() / WORDS_PER_SAMPLE * READS_PER_SAMPLE {
            self.sketch.halve();
            let before = self.at_least;
            self.at_least = core::array::from_fn(|it| before.get(2 * it).copied().unwrap_or(0));
            self.added = 0;
        }
    }
}

fn decay(weight: u64) -> u64 {
    weight - weight / DECAY_SHARE
}

/// `whole` times `part` over `all`, or nothing if `all` is 0. The kernel cannot divide 128 bits.
fn scale(whole: u64, part: u64, all: u64) -> Option<u64> {
    let excess = (u64::BITS - all.leading_zeros()).saturating_sub(32);
    (whole * (part.min(all) >> excess)).checked_div(all >> excess)
}

impl<P: Platform> Store<P> {
    fn traffic_totals(&self) -> [u64; 2] {
        let count = |counter| self.stats.get(counter);
        let from_pm = count(Counter::ReadPmBytes).wrapping_add(count(Counter::OverlayFillBytes));
        [from_pm, count(Counter::OverlayMissBytes)]
    }

    /// Ends a second. One with no reads leaves the shares as they were.
    pub(super) fn age_traffic(&self) {
        let mut traffic = self.overlays.traffic.lock();
        let totals = self.traffic_totals();
        if totals == traffic.totals {
            return;
        }
        traffic.recent = traffic.up_to(totals).map(decay);
        traffic.totals = totals;
        drop(traffic);
        if let Some(tables) = self.overlays.tables.get() {
            let mut ranks = tables.forecast.ranks.lock();
            ranks.misses = ranks.misses.map(decay);
        }
    }

    /// What PM has served lately, unless nothing has been read.
    pub(crate) fn read_shares(&self) -> Option<ReadShares> {
        let traffic = self.overlays.traffic.lock();
        let [from_pm, from_disks] = traffic.up_to(self.traffic_totals());
        drop(traffic);
        let missed = scale(WHOLE, from_disks, from_pm.saturating_add(from_disks))?;
        let tables = self.overlays.tables.get();
        let misses = tables.map_or_else(Default::default, |it| it.forecast.ranks.lock().misses);
        let [now, doubled, quadrupled] =
            misses.map(|it| WHOLE - scale(missed, it, misses[0]).unwrap_or(missed));
        Some(ReadShares {
            now,
            doubled,
            quadrupled,
        })
    }
}

impl Traffic {
    /// The recent traffic, with what has come since the last sample.
    fn up_to(&self, totals: [u64; 2]) -> [u64; 2] {
        [0, 1].map(|it| self.recent[it].saturating_add(totals[it].wrapping_sub(self.totals[it])))
    }
}
