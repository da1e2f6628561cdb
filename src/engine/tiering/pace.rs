// SPDX-License-Identifier: GPL-2.0

//! How foreground work waits for the movers. No lock may be held here.

use super::{Hosted, Tiering};
use crate::{atomic::Relaxed, seam::Host, store::Priority, Counter, Error, Result};
use core::time::Duration;

/// The longest single wait.
const WAIT: Duration = Duration::from_millis(100);

/// Shorter delays are saved up, since sleeping costs more than they would.
const MIN_DELAY: Duration = Duration::from_millis(1);

/// Work that has nowhere else to go gives up after this many waits, even if the movers are busy.
const MAX_WAITS: u32 = 600;

impl<P: Hosted> Tiering<P> {
    /// Wakes the movers if PM is over its threshold, and slows a writer that has just taken
    /// `blocks` with `priority` if they are falling behind.
    #[inline]
    pub(super) fn pace(&self, blocks: u64, priority: Priority) {
        if self.store.space().pm_free_estimate() < self.movers.wake_below.load(Relaxed) {
            self.store.host().wake_movers();
            if blocks > 0 {
                self.throttle(blocks, priority);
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

    /// Half way from there to its reserve, a block costs a writer what it costs a mover. The cost
    /// grows without bound towards the end, so any number of writers settle at the disks' speed.
    #[inline(never)]
    fn throttle(&self, blocks: u64, priority: Priority) {
        let (start, free) = (self.throttle_start(), self.store.space().pm_free_estimate());
        if free >= start || !self.store.space().has_open_disks() {
            return;
        }
        let cost = self.movers.block_cost.load(Relaxed).saturating_mul(blocks);
        // Small synchronous writers stop short of what they could take, for the sake of new names.
        let stop = self.store.space().pm_reserve(match priority {
            Priority::Bulk => Priority::Bulk,
            _ => Priority::Names,
        });
        let delay = cost
            .saturating_mul(start - free)
            .checked_div(free.saturating_sub(stop));
        let delay = delay.unwrap_or(u64::MAX);
        let delay = delay.min(WAIT.as_nanos() as u64);
        if self.movers.debt.fetch_add(delay, Relaxed) + delay >= MIN_DELAY.as_nanos() as u64 {
            let debt = Duration::from_nanos(self.movers.debt.swap(0, Relaxed));
            // The write is done; a signal only ends the delay.
            let _ = self.wait_for_movers(debt.min(WAIT));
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
