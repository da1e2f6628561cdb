// SPDX-License-Identifier: GPL-2.0

//! Lanes keep slow work from holding up the rest.
//!
//! A lane is one route, for one payer. A batch keeps to one lane, a lane carries only a batch or
//! two for each disk, and its batches are sized by its own speed. So a slow disk, or a payer whose
//! I/O is throttled, takes few movers and none for long, and slows no writers but its own.

use super::{Hosted, Tiering};
use crate::{
    atomic::{AtomicBool, Relaxed},
    format::Tier,
    fs::Inode,
    seam::{Host, Lock, LockClass, Payer, Runtime, Vector},
    store::Load,
    Result, Tunable,
};
use core::time::Duration;

/// The lane that has been idle for longest is forgotten to make room for another.
const LANES: usize = 64;

/// A batch is sized to take at most about this long, but may always be this large.
const BATCH_TIME: Duration = Duration::from_secs(2);
const SMALLEST_BATCH: Load = Load {
    requests: 16,
    blocks: Load::REQUEST_BLOCKS,
};

/// Only a batch of many short requests shows whether a disk seeks. A brief one mostly measures the
/// scheduler.
const SCATTERED_REQUESTS: u64 = 8;
const SCATTERED_BLOCKS_EACH: u64 = 16;
const SCATTERED_TIME: Duration = Duration::from_millis(250);

/// What has been learnt of seeks is learnt again after this long.
const SEEKS_KNOWN_FOR: Duration = Duration::from_secs(60);

/// Which way data goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Route {
    /// From this tier to a slower one.
    From(Tier),
    /// From the journal to its homes, which are on this tier.
    Home(Tier),
    /// From the journal and this tier to new homes there.
    Region(Tier),
}

#[derive(Clone, Copy)]
struct Lane {
    route: Route,
    payer: Payer,
    batches: usize,
    /// When a batch last ended, or the lane stopped being empty.
    since: Duration,
    /// The last batch, and how long it took.
    last: Option<(Load, Duration)>,
    /// How long each scattered request took, if that showed a disk that seeks.
    seek: Option<Duration>,
}

pub(super) struct Lanes<R: Runtime> {
    lanes: R::Mutex<R::Vec<Lane>>,
    /// Whether any file has ever had a payer.
    has_payers: AtomicBool,
}

impl<R: Runtime> Lanes<R> {
    pub(super) fn new() -> Result<Self> {
        let mut lanes = R::Vec::default();
        lanes.try_reserve(LANES)?;
        Ok(Self {
            lanes: Lock::new(lanes, LockClass::Innermost),
            has_payers: AtomicBool::new(false),
        })
    }

    pub(super) fn has_payers(&self) -> bool {
        self.has_payers.load(Relaxed)
    }

    /// Whether any batch is under way.
    pub(super) fn are_in_use(&self) -> bool {
        self.lanes.lock().iter().any(|it| it.batches > 0)
    }

    /// Whether `payer`'s checkpoints have found a disk that seeks.
    pub(super) fn has_met_seeks(&self, payer: Payer) -> bool {
        let lanes = self.lanes.lock();
        lanes
            .iter()
            .any(|it| it.payer == payer && it.seek.is_some())
    }
}

/// Who pays for moving a file's data.
pub(super) fn payer_of<P: Hosted>(inode: &Inode<P>) -> Payer {
    Payer(inode.notes().payer.load(Relaxed))
}

/// A batch's place in a lane.
pub(super) struct Turn<'a, P: Hosted> {
    tiering: &'a Tiering<P>,
    /// The lane stays there while it has a batch.
    index: usize,
    pub(super) route: Route,
    pub(super) payer: Payer,
    /// The most that the batch should hold.
    pub(super) allowed: Load,
}

impl<P: Hosted> Tiering<P> {
    /// Makes the caller, who has written to a file, the one who pays for moving its data.
    #[inline]
    pub(super) fn note_payer(&self, inode: &Inode<P>) {
        let payer = self.store.host().payer();
        if payer != payer_of(inode) {
            inode.notes().payer.store(payer.0, Relaxed);
            self.lanes.has_payers.store(true, Relaxed);
        }
    }

    /// Takes a place in a lane, if it has one.
    pub(super) fn enter_lane(&self, route: Route, payer: Payer) -> Option<Turn<'_, P>> {
        let now = self.store.host().uptime();
        let lanes = &mut *self.lanes.lanes.lock();
        let index = find_or_open(lanes, route, payer)?;
        let lane = &mut lanes[index];

        let mut allowed = match lane.last {
            Some((load, took)) => load.scaled(took, BATCH_TIME).at_least(SMALLEST_BATCH),
            None => Load {
                blocks: u64::MAX,
                ..SMALLEST_BATCH
            },
        };
        // A second batch keeps a disk busy while the first commits. For a slow one that is no time.
        let is_slow = allowed.blocks / 4 < self.group_size();
        if lane.batches >= self.disks_on(route) * if is_slow { 1 } else { 2 } {
            return None;
        }
        if lane.batches == 0 {
            lane.since = now;
        }
        if matches!(route, Route::Region(_)) {
            allowed.blocks = allowed.blocks.max(self.group_size());
        }
        lane.batches += 1;
        Some(Turn {
            tiering: self,
            index,
            route,
            payer,
            allowed,
        })
    }

    fn disks_on(&self, route: Route) -> usize {
        let space = self.store.space();
        let is_on_route = |tier: &Tier| match route {
            Route::From(from) => *tier > from,
            Route::Home(home) | Route::Region(home) => *tier == home,
        };
        let tiers = space.open_disks().iter().map(|it| space.tier(it));
        tiers.filter(is_on_route).count().max(1)
    }

    /// How many scattered requests take as long on `tier` as rewriting so many blocks there does.
    /// Gives nothing unless its disks are known to seek.
    pub(super) fn seeks_worth(&self, payer: Payer, tier: Tier, blocks: u64) -> Option<u64> {
        let now = self.store.host().uptime();
        let lanes = self.lanes.lanes.lock();
        let find = |route| {
            lanes
                .iter()
                .find(|it| (it.route, it.payer) == (route, payer))
        };
        let home = find(Route::Home(tier)).filter(|it| now < it.since + SEEKS_KNOWN_FOR)?;
        let seek = home.seek?;
        // Each block is read and written, a long request at a time. A throttle makes that dearer.
        let least = 2 * blocks.div_ceil(Load::REQUEST_BLOCKS);
        let last = find(Route::Region(tier)).and_then(|it| it.last);
        let measured = last
            .filter(|it| it.0.blocks >= blocks)
            .map_or(0, |(load, took)| {
                let per_seek = load.scaled(took, seek).blocks;
                blocks / per_seek.max(1)
            });
        Some(least.max(measured))
    }

    /// How many nanoseconds a block of `payer`'s takes on the `wanted` route last used.
    pub(super) fn block_cost(&self, payer: Payer, wanted: impl Fn(Route) -> bool) -> u64 {
        let (now, group) = (self.store.host().uptime(), self.group_blocks(0));
        let each = |time: Duration, blocks: u64| time.as_nanos() as u64 / blocks.max(1);
        let cost = |lane: &Lane| {
            let last = lane.last.map_or(0, |(load, took)| each(took, load.blocks));
            // A lane that has just been throttled shows it long before its batch ends.
            match lane.batches {
                0 => last,
                _ => last.max(each(now.saturating_sub(lane.since), group)),
            }
        };
        let lanes = self.lanes.lanes.lock();
        let theirs = lanes
            .iter()
            .filter(|it| it.payer == payer && wanted(it.route));
        theirs
            .max_by_key(|it| (it.batches > 0, it.since))
            .map_or(0, cost)
    }
}

fn find_or_open(lanes: &mut impl Vector<Lane>, route: Route, payer: Payer) -> Option<usize> {
    let is_it = |lane: &Lane| (lane.route, lane.payer) == (route, payer);
    if let Some(index) = lanes.iter().position(is_it) {
        return Some(index);
    }
    let new = Lane {
        route,
        payer,
        batches: 0,
        since: Duration::ZERO,
        last: None,
        seek: None,
    };
    if lanes.len() < LANES {
        lanes.push(new);
        return Some(lanes.len() - 1);
    }
    let idle = (0..LANES).filter(|&index| lanes[index].batches == 0);
    let index = idle.min_by_key(|&index| lanes[index].since)?;
    lanes[index] = new;
    Some(index)
}

impl<P: Hosted> Turn<'_, P> {
    /// Learns from a batch that `took` so long to write and flush.
    pub(super) fn record(&self, load: Load, took: Duration) {
        // Unwritten blocks move with no I/O.
        if load.blocks == 0 {
            return;
        }
        let tunables = self.tiering.store.tunables();
        let seek = Duration::from_micros(tunables.get(Tunable::JournalSeekMicros));
        let lane = &mut self.tiering.lanes.lanes.lock()[self.index];
        lane.last = Some((load, took));
        let is_scattered = load.requests >= SCATTERED_REQUESTS
            && load.blocks <= load.requests * SCATTERED_BLOCKS_EACH;
        if is_scattered && matches!(self.route, Route::Home(_)) {
            let each = took / load.requests as u32;
            lane.seek = (took > SCATTERED_TIME && each > seek).then_some(each);
        }
    }
}

impl<P: Hosted> Drop for Turn<'_, P> {
    fn drop(&mut self) {
        let now = self.tiering.store.host().uptime();
        let lane = &mut self.tiering.lanes.lanes.lock()[self.index];
        lane.batches -= 1;
        lane.since = now;
    }
}
