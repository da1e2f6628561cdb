// SPDX-License-Identifier: GPL-2.0

//! How foreground work waits for the movers. No lock may be held here.

use super::{lanes::Route, Hosted, Tiering};
use crate::{
    atomic::Relaxed,
    seam::{Host, Migration, Placement},
    store::Priority,
    Counter, Error, Result,
};
use core::time::Duration;

/// The longest single wait.
const WAIT: Duration = Duration::from_millis(100);

/// Sleeping costs more than a shorter delay would, so such a one is this or nothing, by lot.
const MIN_DELAY: Duration = Duration::from_millis(1);

/// Work that has nowhere else to go gives up after this many waits, even if the movers are busy.
const MAX_WAITS: u32 = 600;

impl<P: Hosted> Tiering<P> {
    /// Wakes the movers if PM is over its threshold, and slows a writer that has just taken
    /// `blocks` with `priority` if they are falling behind.
    #[inline]
    pub(super) fn pace(&self, blocks: u64, priority: Priority) {
        self.pace_write(blocks, priority, Placement::Pm);
    }

    /// Like [`Tiering::pace`], for blocks that may be journalled.
    #[inline]
    pub(super) fn pace_write(&self, blocks: u64, priority: Priority, placement: Placement) {
        if self.store.space().pm_free_estimate() < self.movers.wake_below.load(Relaxed) {
            self.store.host().wake_movers();
            if blocks > 0 {
                self.throttle(blocks, priority, placement);
            }
        }
    }

    /// The free PM at which writers start to slow down.
    fn throttle_start(&self) -> u64 {
        (self.levels().pm_target_free() + self.store.space().pm_reserve(Priority::Bulk)) / 2
    }

    /// Whether a write to PM would be slowed.
    pub(super) fn would_throttle(&self) -> bool {
        let space = self.store.space();
        space.pm_free_estimate() < self.movers.wake_below.load(Relaxed)
            && space.has_open_disks()
            && self.is_pm_urgent()
    }

    pub(super) fn is_pm_urgent(&self) -> bool {
        self.store.space().pm_free_estimate() < self.throttle_start()
    }

    /// Whether programs wait for this kind of move, or soon will.
    pub(super) fn is_awaited(&self, kind: Migration) -> bool {
        match kind {
            Migration::Requested => true,
            Migration::Checkpoint | Migration::Region if self.store.journal().is_filling() => true,
            _ => self.is_pm_urgent(),
        }
    }

    /// Half way from there to its reserve, a block costs a writer what it costs the movers in that
    /// writer's lane. The cost grows without bound towards the end, so any number of writers settle
    /// at the disks' speed.
    #[inline(never)]
    fn throttle(&self, blocks: u64, priority: Priority, placement: Placement) {
        let (space, host) = (self.store.space(), self.store.host());
        let (mut start, mut stop) = (self.throttle_start(), space.pm_reserve(Priority::Bulk));
        if priority != Priority::Bulk {
            // Small synchronous writers start beyond where bulk ones settle. They stop short of
            // what they could take, for the sake of new names.
            (start, stop) = ((start + 3 * stop) / 4, space.pm_reserve(Priority::Names));
        }
        let free = space.pm_free_estimate();
        if free >= start || !space.has_open_disks() {
            return;
        }
        let is_way_out = |route| match route {
            Route::From(tier) => tier == 0 && placement != Placement::Journal,
            Route::Home(_) | Route::Region(_) => placement == Placement::Journal,
        };
        let delay = self
            .block_cost(host.payer(), is_way_out)
            .saturating_mul(blocks)
            .saturating_mul(start - free)
            .checked_div(free.saturating_sub(stop));
        self.delay(delay.map_or(WAIT, Duration::from_nanos).min(WAIT));
    }

    /// Holds back a writer whose write is done, for as long as PM is short.
    fn delay(&self, time: Duration) {
        let host = self.store.host();
        let lot = || Duration::from_nanos(host.random() % MIN_DELAY.as_nanos() as u64);
        if time.is_zero() || (time < MIN_DELAY && time <= lot()) {
            return;
        }
        let mut left = time.max(MIN_DELAY);
        let until = host.uptime() + left;
        // Progress in another lane ends a wait, but not the delay. A signal does.
        while self.wait_for_movers(left) == Ok(true) && self.is_pm_urgent() {
            left = until.saturating_sub(host.uptime());
            if left < MIN_DELAY {
                return;
            }
        }
    }

    /// Waits briefly for the movers. Returns false if they have nothing that they can do.
    pub(super) fn await_movers(&self) -> Result<bool> {
        self.wait_for_movers(WAIT)
    }

    fn wait_for_movers(&self, limit: Duration) -> Result<bool> {
        self.store.stats().add(Counter::WriterWaits, 1);
        self.store
            .host()
            .wait_for_movers(limit, || self.background_step())
    }

    /// Waits for PM after finding it full `failures` times, or gives up.
    pub(super) fn await_room(&self, failures: u32) -> Result {
        // Even idle movers may have freed space since the first failure.
        if failures <= MAX_WAITS && (self.await_movers()? || failures == 1) {
            return Ok(());
        }
        Err(Error::NoSpace)
    }

    /// Runs `work`, and again for as long as it finds PM full and the movers can help.
    #[inline]
    pub(crate) fn with_room<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        let mut failures = 0;
        loop {
            match work() {
                Err(Error::PmFull) => failures += 1,
                outcome => {
                    self.pace(0, Priority::Metadata);
                    return outcome;
                }
            }
            self.await_room(failures)?;
        }
    }
}
