// SPDX-License-Identifier: GPL-2.0

//! Background threads, the clock and the log.

use super::Event;
use crate::{format::Time, Result};
use core::{fmt, time::Duration};

/// Whom the host charges for disk I/O, and may throttle. The default is nobody in particular.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Payer(pub u64);

/// What surrounds one volume.
pub trait Host {
    /// The wall clock. It may be coarse.
    fn now(&self) -> Time;

    /// A fine clock that never goes back, for timing I/O.
    fn uptime(&self) -> Duration {
        Duration::from_nanos(self.now().max(0) as u64)
    }

    /// Sleeps for about so long.
    fn rest(&self, _time: Duration) {}

    /// Who pays for the calling thread's I/O.
    #[inline]
    fn payer(&self) -> Payer {
        Payer::default()
    }

    /// Runs `work` on a mover's thread, and charges its I/O to `payer`.
    fn on_behalf_of<T>(&self, _payer: Payer, work: impl FnOnce() -> T) -> T {
        work()
    }

    /// Unpredictable bits.
    fn random(&self) -> u64;

    /// Whether DRAM is plentiful enough to cache data that nobody has asked for.
    fn memory_is_plentiful(&self) -> bool;

    /// Whether DRAM could cache more data that is in demand, if need be in place of other data.
    fn can_cache_more(&self) -> bool {
        true
    }

    /// Whether the calling thread may use the room that is kept for the administrator.
    fn is_privileged(&self) -> bool {
        true
    }

    /// Calls `work` with each index below `count`, in parallel, and waits for them all.
    fn in_parallel(&self, count: usize, work: &(impl Fn(usize) + Sync));

    /// Has each mover thread call `Volume::background_step` until it reports no progress.
    ///
    /// This is called often while they are awake. Unasked, one must step once a second.
    fn wake_movers(&self);

    /// Wakes one more mover, because the caller is about to wait for a disk and work remains.
    fn recruit_mover(&self) {}

    /// Wakes the movers, and sleeps until a step makes progress, all movers have run out of work,
    /// or `limit` has passed. Returns false if they ran out with no progress since the call.
    ///
    /// A fatal signal gives [`crate::Error::Interrupted`]. A host that has no mover threads may
    /// take a `step` on the caller's.
    fn wait_for_movers(&self, limit: Duration, step: impl FnOnce() -> bool) -> Result<bool>;

    /// Tells the administrator about damage or a failure.
    fn report(&self, message: fmt::Arguments<'_>);

    /// Offers an event to a tracer.
    fn trace(&self, event: Event);
}
