// SPDX-License-Identifier: GPL-2.0

//! The utilization and dataflow thresholds: equations 1 and 2 of the TPFS paper.

use super::Tiering;
use crate::{
    atomic::{AtomicI64, AtomicU32, AtomicU8, Relaxed},
    format::Device,
    seam::{Lock, LockClass, Platform, Runtime},
    store::{Priority, Store},
    Counter, Tunable,
};

/// Each second, the traffic behind equation 1 loses this share of its weight.
const DECAY_SHARE: u64 = 8;

/// Less reading than this in a second says nothing about bandwidth.
const MIN_FLOW_BYTES: u64 = 1 << 20;

/// Which way reads are out of balance.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Flow {
    #[default]
    Balanced,
    FromPm,
    FromDram,
}

#[derive(Default)]
struct Window {
    /// The counters at the last sample: PM reads, DRAM reads, PM writes, and the overlays' reads
    /// and fills.
    totals: [u64; 5],
    pm_reads: u64,
    pm_writes: u64,
    /// The imbalance of the last second, and for how many it has lasted.
    leaning: Flow,
    seconds: u64,
}

pub(super) struct Thresholds<R: Runtime> {
    window: R::Mutex<Window>,
    sampled_at: AtomicU32,
    /// Equation 1, before its limits.
    utilization: AtomicI64,
    flow: AtomicU8,
}

impl<R: Runtime> Default for Thresholds<R> {
    fn default() -> Self {
        Self {
            window: Lock::new(Window::default(), LockClass::Innermost),
            sampled_at: AtomicU32::new(0),
            utilization: AtomicI64::new(equation_1(0, 0)),
            flow: AtomicU8::new(Flow::Balanced as u8),
        }
    }
}

impl<R: Runtime> Thresholds<R> {
    /// The imbalance that has lasted long enough to act on.
    #[inline]
    pub(super) fn flow(&self) -> Flow {
        match self.flow.load(Relaxed) {
            1 => Flow::FromPm,
            2 => Flow::FromDram,
            _ => Flow::Balanced,
        }
    }
}

/// 70% + 5% * log2(reads / writes), with the logarithm rounded towards 0. Equal traffic, or none,
/// gives 70%; traffic of only one kind gives a value beyond any limit.
fn equation_1(reads: u64, writes: u64) -> i64 {
    let log2 = |high: u64, low| {
        high.checked_div(low)
            .and_then(u64::checked_ilog2)
            .unwrap_or(u64::BITS)
    };
    match reads.cmp(&writes) {
        core::cmp::Ordering::Equal => 70,
        core::cmp::Ordering::Greater => 70 + 5 * i64::from(log2(reads, writes)),
        core::cmp::Ordering::Less => 70 - 5 * i64::from(log2(writes, reads)),
    }
}

/// Equation 2 for one second.
fn leaning(pm: u64, dram: u64, ratio: u64) -> Flow {
    let outweighs = |a: u64, b: u64| a >= MIN_FLOW_BYTES && a > b.saturating_mul(ratio);
    match (outweighs(pm, dram), outweighs(dram, pm)) {
        (true, _) => Flow::FromPm,
        (_, true) => Flow::FromDram,
        _ => Flow::Balanced,
    }
}

/// How full PM is, beside its thresholds.
pub(crate) struct Levels<'a, P: Platform> {
    store: &'a Store<P>,
    thresholds: &'a Thresholds<P>,
}

impl<P: Platform> Tiering<P> {
    #[inline]
    pub(crate) fn levels(&self) -> Levels<'_, P> {
        Levels {
            store: &self.store,
            thresholds: &self.thresholds,
        }
    }
}

impl<P: Platform> Levels<'_, P> {
    /// Samples the traffic if a new second has begun, and says whether it had.
    pub(super) fn sample_traffic(&self) -> bool {
        let (thresholds, now) = (self.thresholds, self.store.stamp());
        if thresholds.sampled_at.swap(now, Relaxed) == now {
            return false;
        }
        let window = &mut *thresholds.window.lock();
        let totals = [
            Counter::ReadPmBytes,
            Counter::ReadDiskBytes,
            Counter::WritePmBytes,
            Counter::OverlayHitBytes,
            Counter::OverlayFillBytes,
        ]
        .map(|counter| self.store.stats().get(counter));
        let before = core::mem::replace(&mut window.totals, totals);
        let [pm, dram, written, hits, fills] =
            core::array::from_fn(|index| totals[index].wrapping_sub(before[index]));

        let decay = |old: u64, new| (old - old.div_ceil(DECAY_SHARE)).saturating_add(new);
        // Overlays live on the PM that the threshold keeps free, so their reads must not raise it.
        let reads = pm.saturating_sub(hits.saturating_sub(fills));
        window.pm_reads = decay(window.pm_reads, reads);
        window.pm_writes = decay(window.pm_writes, written);
        thresholds
            .utilization
            .store(equation_1(window.pm_reads, window.pm_writes), Relaxed);

        let leaning = leaning(pm, dram, self.store.tunables().get(Tunable::DataflowRatio));
        window.seconds = if leaning == window.leaning {
            window.seconds + 1
        } else {
            1
        };
        window.leaning = leaning;
        let lasted = window.seconds >= self.store.tunables().get(Tunable::DataflowSeconds);
        let flow = if lasted { leaning } else { Flow::Balanced };
        if thresholds.flow.swap(flow as u8, Relaxed) != flow as u8 && flow != Flow::Balanced {
            self.store.stats().add(Counter::DataflowTriggers, 1);
        }
        true
    }

    /// The utilization of PM, in percent, above which data is demoted now.
    pub(crate) fn utilization_threshold(&self) -> u64 {
        let unlimited = self.thresholds.utilization.load(Relaxed).max(0) as u64;
        let min = self.store.tunables().get(Tunable::MinUtilization);
        unlimited
            .max(min)
            .min(self.store.tunables().get(Tunable::MaxUtilization))
    }

    /// The free PM that the movers keep: by the threshold, and enough for any one write.
    pub(super) fn pm_target_free(&self) -> u64 {
        let one_write = (self.store.space().capacity(Device::PM) / 4).min(1024);
        let by_threshold = self.pm_free_at(self.utilization_threshold());
        by_threshold.max(self.store.space().pm_reserve(Priority::Bulk) + one_write)
    }

    /// The free PM at a utilization of `percent`.
    pub(super) fn pm_free_at(&self, percent: u64) -> u64 {
        self.store.space().capacity(Device::PM) * (100 - percent) / 100
    }

    /// Whether PM can take `blocks` that could stay on disk, and still be clear of the threshold.
    pub(super) fn has_spare_pm(&self, blocks: u64) -> bool {
        let floor = match self.store.space().has_open_disks() {
            true => self.pm_target_free() + self.pm_free_at(95),
            false => self.store.space().pm_reserve(Priority::Data),
        };
        self.store.space().pm_free_estimate() >= floor + blocks
    }

    /// The free PM below which logs must give way too.
    fn log_floor(&self) -> u64 {
        let by_threshold = self.pm_free_at(self.store.tunables().get(Tunable::LogUtilization));
        by_threshold.max(self.store.space().pm_reserve(Priority::Names) + 1)
    }

    pub(super) fn is_pm_tight(&self) -> bool {
        self.store.space().pm_free_estimate() < self.log_floor()
    }

    /// Whether a log of so many pages may come back from disk. The margin keeps it from going
    /// straight back.
    pub(super) fn has_room_for_log(&self, pages: u64) -> bool {
        self.store.space().pm_free_estimate() >= self.log_floor() + self.pm_free_at(95) + pages
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equation_1_follows_the_ratio() {
        assert_eq!(equation_1(0, 0), 70);
        assert_eq!(equation_1(1000, 1000), 70);
        assert_eq!(equation_1(4000, 1000), 80);
        assert_eq!(equation_1(1000, 8000), 55);
        assert!(equation_1(1, 0) > 100);
        assert!(equation_1(0, 1) < 0);
    }

    #[test]
    fn dataflow_needs_more_than_the_ratio_and_some_traffic() {
        assert_eq!(leaning(5 << 20, 2 << 20, 2), Flow::FromPm);
        assert_eq!(leaning(4 << 20, 2 << 20, 2), Flow::Balanced);
        assert_eq!(leaning(0, 2 << 20, 2), Flow::FromDram);
        assert_eq!(leaning(4096, 0, 2), Flow::Balanced);
    }
}
