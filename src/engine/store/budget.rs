// SPDX-License-Identifier: GPL-2.0

//! How much of a disk background work may take.
//!
//! Such work goes in *rounds*: some requests are made together, and all have ended before the next
//! are made. So a program's request waits behind one round at most. The first round is small, and
//! each is sized by how long the last took, which needs no model of the disk.
//!
//! | The disk | A round lasts | And then |
//! |---|---|---|
//! | has nothing else to do | 100 ms | the next begins |
//! | is in demand | 5 ms, or one request | the work rests three times as long |
//! | is in demand, but programs wait for the work too | 25 ms, or one request | the next begins |

use super::Io;
use crate::{
    format::DeviceSet,
    seam::{Demand, Host, Platform},
};
use core::time::Duration;

const IDLE_ROUND: Duration = Duration::from_millis(100);
const PRESSING_ROUND: Duration = Duration::from_millis(25);
const YIELDING_ROUND: Duration = Duration::from_millis(5);

/// An idle disk that is far away needs longer rounds to be kept busy, but gets none longer than this.
const LONGEST_ROUND: Duration = Duration::from_millis(400);

const REST_FACTOR: u32 = 3;
const LONGEST_REST: Duration = Duration::from_millis(400);

/// A disk is in demand for this long after a program's last request.
const DEMAND_LASTS: Duration = Duration::from_millis(200);

/// A round is at most so many times the last.
const GROWTH: u64 = 4;

/// An amount of I/O.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Load {
    /// Consecutive blocks count as one for each [`Load::REQUEST_BLOCKS`].
    pub(crate) requests: u64,
    pub(crate) blocks: u64,
}

impl Load {
    /// Enough for a disk that seeks to spend most of its time transferring.
    pub(crate) const REQUEST_BLOCKS: u64 = 256;

    const SMALLEST_ROUND: Self = Self {
        requests: 2,
        blocks: Self::REQUEST_BLOCKS,
    };

    const LARGEST_ROUND: Self = Self {
        requests: 256,
        blocks: 16 * Self::REQUEST_BLOCKS,
    };

    pub(crate) fn at_least(self, other: Self) -> Self {
        Self {
            requests: self.requests.max(other.requests),
            blocks: self.blocks.max(other.blocks),
        }
    }

    pub(crate) fn at_most(self, other: Self) -> Self {
        Self {
            requests: self.requests.min(other.requests),
            blocks: self.blocks.min(other.blocks),
        }
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            requests: self.requests + other.requests,
            blocks: self.blocks + other.blocks,
        }
    }

    /// What would take `wanted`, given that this `took` so long.
    pub(crate) fn scaled(self, took: Duration, wanted: Duration) -> Self {
        let [took, wanted] = [took, wanted].map(|it| it.as_nanos() as u64);
        let scale = |amount: u64| amount.saturating_mul(wanted) / took.max(1);
        Self {
            requests: scale(self.requests),
            blocks: scale(self.blocks),
        }
    }
}

/// What one piece of background work may ask of some disks.
pub(crate) struct Budget<'a, P: Platform> {
    io: &'a Io<P>,
    disks: DeviceSet,
    /// The last round, and how long it took.
    last: (Load, Duration),
    shortest: Duration,
    /// How much programs had asked of the disks at the last look, and when they last asked.
    asked: u32,
    asked_at: Option<Duration>,
    rested: Duration,
}

impl<'a, P: Platform> Budget<'a, P> {
    pub(crate) fn new(io: &'a Io<P>, disks: DeviceSet) -> Self {
        Self {
            io,
            disks,
            last: Default::default(),
            shortest: LONGEST_ROUND,
            asked: demand_on(io, disks).asked,
            asked_at: None,
            rested: Duration::ZERO,
        }
    }

    /// Waits until the next round is due, and says how large it may be. Work `is_pressing` if
    /// programs wait for it.
    pub(crate) fn next_round(&mut self, is_pressing: bool) -> Load {
        let host = self.io.host();
        let (demand, now) = (demand_on(self.io, self.disks), host.uptime());
        if demand.asked != self.asked || demand.queued > 0 {
            (self.asked, self.asked_at) = (demand.asked, Some(now));
        }
        let is_in_demand = self.asked_at.is_some_and(|it| now < it + DEMAND_LASTS);

        let (load, took) = self.last;
        let wanted = match (is_in_demand, is_pressing) {
            (false, _) => (2 * self.shortest).clamp(IDLE_ROUND, LONGEST_ROUND),
            (true, true) => PRESSING_ROUND,
            (true, false) => YIELDING_ROUND,
        };
        if is_in_demand && !is_pressing && !took.is_zero() {
            let rest = (took * REST_FACTOR).min(LONGEST_REST);
            host.rest(rest);
            self.rested += rest;
        }

        // Behind a long queue of programs' own, the smallest round would hardly ever have a turn.
        let share = u64::from(demand.queued) / if is_pressing { 1 } else { 4 };
        let share = Load {
            requests: share / Load::REQUEST_BLOCKS,
            blocks: share,
        };
        let grown = Load {
            requests: load.requests * GROWTH,
            blocks: load.blocks * GROWTH,
        };
        load.scaled(took, wanted)
            .at_most(grown)
            .at_least(share)
            .at_least(Load::SMALLEST_ROUND)
            .at_most(Load::LARGEST_ROUND)
    }

    /// Runs a round, which makes `load`.
    pub(crate) fn spend<T>(&mut self, load: Load, round: impl FnOnce() -> T) -> T {
        let host = self.io.host();
        let began = host.uptime();
        let outcome = round();
        let took = host.uptime().saturating_sub(began);
        self.last = (load, took);
        self.shortest = self.shortest.min(took);
        outcome
    }

    /// How long it has left the disks to programs.
    pub(crate) fn rested(&self) -> Duration {
        self.rested
    }
}

impl<P: Platform> Io<P> {
    /// How many blocks programs have asked `disks` to read or write. It wraps round.
    pub(crate) fn asked_of(&self, disks: DeviceSet) -> u32 {
        demand_on(self, disks).asked
    }
}

fn demand_on<P: Platform>(io: &Io<P>, disks: DeviceSet) -> Demand {
    let mut sum = Demand::default();
    for demand in disks.iter().map(|it| io.demand(it)) {
        sum.asked = sum.asked.wrapping_add(demand.asked);
        sum.queued = sum.queued.max(demand.queued);
    }
    sum
}
