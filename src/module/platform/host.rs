// SPDX-License-Identifier: GPL-2.0

//! The threads, clock and log that the kernel gives a volume.

use super::{movers::Movers, trace, SuperBlock, Tpfs};
use core::{
    fmt,
    sync::atomic::{AtomicI64, AtomicU32, Ordering::Relaxed},
    time::Duration,
};
use linux::{
    block::DeviceNumber,
    cgroup,
    fs::{New, WeakSuperBlock},
    memory,
    sync::{wait_while_for, Sleep},
    system,
    text::{Escaped, Text},
    thread, time,
};
use tpfs_engine::{
    format::{Time, SECOND},
    seam::{Event, Host, Payer},
    Error, Result,
};

/// A damaged or failing volume logs at most this many lines in each period.
const REPORTS_PER_PERIOD: u32 = 20;
const REPORT_PERIOD: Time = 5 * SECOND;

pub(crate) struct KernelHost {
    pub(crate) sb: WeakSuperBlock<Tpfs>,
    /// The PM device, and its name. Recovery needs them before the superblock can be held.
    pub(crate) device: DeviceNumber,
    name: Text<32>,
    pub(crate) movers: Movers,
    report_period: AtomicI64,
    reports: AtomicU32,
}

impl KernelHost {
    pub(crate) fn new(sb: &SuperBlock<New>) -> Result<Self> {
        Ok(Self {
            sb: sb.weak(),
            device: sb.device().number(),
            name: Text::new(format_args!("{}", Escaped::from(sb.name()))),
            movers: Movers::new()?,
            report_period: AtomicI64::new(0),
            reports: AtomicU32::new(0),
        })
    }
}

impl Host for KernelHost {
    #[inline]
    fn now(&self) -> Time {
        time::now()
    }

    fn uptime(&self) -> Duration {
        time::uptime()
    }

    fn rest(&self, time: Duration) {
        wait_while_for(&AtomicU32::new(0), 0, time, Sleep::Killable);
    }

    #[inline]
    fn payer(&self) -> Payer {
        Payer(cgroup::io_payer())
    }

    fn on_behalf_of<T>(&self, payer: Payer, work: impl FnOnce() -> T) -> T {
        cgroup::charge_io_to(payer.0, work)
    }

    fn random(&self) -> u64 {
        system::random()
    }

    fn memory_is_plentiful(&self) -> bool {
        memory::is_plentiful()
    }

    fn can_cache_more(&self) -> bool {
        memory::is_available()
    }

    fn is_privileged(&self) -> bool {
        system::may_use_reserves()
    }

    fn in_parallel(&self, count: usize, work: &(impl Fn(usize) + Sync)) {
        thread::in_parallel("tpfs-scan", count, work);
    }

    #[inline]
    fn wake_movers(&self) {
        self.movers.wake();
    }

    fn recruit_mover(&self) {
        self.movers.recruit();
    }

    fn wait_for_movers(&self, limit: Duration, _: impl FnOnce() -> bool) -> Result<bool> {
        let hopeful = self.movers.wait(limit);
        (!system::is_killed())
            .then_some(hopeful)
            .ok_or(Error::Interrupted)
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        let period = time::now() / REPORT_PERIOD;
        if self.report_period.swap(period, Relaxed) != period {
            self.reports.store(0, Relaxed);
        }
        if self.reports.fetch_add(1, Relaxed) < REPORTS_PER_PERIOD {
            kernel::pr_err!(
                "{}\n",
                format_args!("{}: {message}", Escaped(self.name.as_bytes()))
            );
        }
    }

    #[inline]
    fn trace(&self, event: Event) {
        trace::raise(self.device, event);
    }
}
