// SPDX-License-Identifier: GPL-2.0

//! The errors of each device, and closing a disk that fails.
//!
//! A disk that fails a write or a flush is tested. It is closed to new data if it fails the test
//! too, or keeps failing requests, and it is opened again once it has rested and passes.

use super::Store;
use crate::{
    atomic::{AcqRel, Acquire, AtomicBool, AtomicU32, Relaxed, Release},
    format::{stamp_of, Addr, Device, DeviceSet, BLOCK_BYTES, DISK_TEST_BLOCK, MAX_DEVICES},
    seam::{Host, Lock, Platform, Runtime, Vector},
    Result,
};

/// A disk that is found to have failed so often, each time within [`REST_SECONDS`] of the last, is
/// closed whatever a test says.
const STRIKES: u32 = 3;

/// How long such a disk stays closed.
const REST_SECONDS: u32 = 60;

named_enum! {
    /// What a device has failed to do.
    pub enum Failure {
        /// Read.
        Read = "read",
        /// Write.
        Write = "write",
        /// Make earlier writes durable.
        Flush = "flush",
    }
}

/// How a device has fared since the volume was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DeviceHealth {
    /// The reads that have failed.
    pub read_errors: u32,
    /// The writes that have failed.
    pub write_errors: u32,
    /// The flushes that have failed.
    pub flush_errors: u32,
    /// Whether it is closed to new data for failing.
    pub failing: bool,
    /// Whether it has been given up for lost.
    pub forgotten: bool,
}

/// A set of devices that any thread may change.
#[derive(Default)]
struct SharedSet(AtomicU32);

impl SharedSet {
    #[inline]
    fn get(&self) -> DeviceSet {
        DeviceSet(self.0.load(Acquire))
    }

    fn take(&self) -> DeviceSet {
        DeviceSet(self.0.swap(0, AcqRel))
    }

    fn insert(&self, device: Device) {
        self.0.fetch_or(DeviceSet::of(device).0, Release);
    }

    fn remove(&self, device: Device) {
        self.0.fetch_and(!DeviceSet::of(device).0, Release);
    }
}

#[derive(Default)]
struct History {
    errors: [AtomicU32; Failure::ALL.len()],
    logged_at: AtomicU32,
    strikes: AtomicU32,
    struck_at: AtomicU32,
}

pub(super) struct Health<R: Runtime> {
    histories: R::Vec<History>,
    /// The disks that have failed a write or a flush since they were last judged.
    suspects: SharedSet,
    failing: SharedSet,
    forgotten: SharedSet,
    /// Keeps a disk that is slow to fail its test from holding up every mover.
    is_retesting: AtomicBool,
}

impl<R: Runtime> Health<R> {
    pub(super) fn new(forgotten: DeviceSet) -> Result<Self> {
        Ok(Self {
            histories: Vector::try_from_fn(MAX_DEVICES, |_| History::default())?,
            suspects: SharedSet::default(),
            failing: SharedSet::default(),
            forgotten: SharedSet(AtomicU32::new(forgotten.0)),
            is_retesting: AtomicBool::new(false),
        })
    }

    #[inline]
    pub(super) fn is_forgotten(&self, device: Device) -> bool {
        self.forgotten.get().contains(device)
    }

    pub(super) fn forget(&self, device: Device) {
        self.forgotten.insert(device);
    }

    /// Keeps the next disk in a slot from inheriting the last one's history.
    pub(super) fn reset(&self, device: Device) {
        for set in [&self.suspects, &self.failing, &self.forgotten] {
            set.remove(device);
        }
        let history = &self.histories[device.index()];
        for count in history.errors.iter().chain([&history.strikes]) {
            count.store(0, Relaxed);
        }
    }

    /// Counts a failed request that began at `addr`, and logs one a second. It never sleeps.
    #[cold]
    pub(super) fn note(&self, host: &impl Host, failure: Failure, addr: Addr) {
        let (device, now) = (addr.device(), stamp_of(host.now()));
        let history = &self.histories[device.index()];
        let count = &history.errors[failure as usize];
        let _ = count.fetch_update(Relaxed, Relaxed, |it| it.checked_add(1));
        if failure != Failure::Read {
            self.suspects.insert(device);
        }
        if history.logged_at.swap(now, Relaxed) == now {
            return;
        }
        let (index, block, verb) = (device.index(), addr.block(), failure.name());
        match failure {
            _ if addr.is_pm() => host.report(format_args!("PM: cannot {verb} block {block}")),
            Failure::Flush => host.report(format_args!("disk {index}: cannot {verb}")),
            _ => host.report(format_args!("disk {index}: cannot {verb} at block {block}")),
        }
    }
}

impl<P: Platform> Store<P> {
    /// How `device` has fared.
    pub(crate) fn health(&self, device: Device) -> DeviceHealth {
        let health = &self.io.health;
        let errors =
            |it: Failure| health.histories[device.index()].errors[it as usize].load(Relaxed);
        DeviceHealth {
            read_errors: errors(Failure::Read),
            write_errors: errors(Failure::Write),
            flush_errors: errors(Failure::Flush),
            failing: health.failing.get().contains(device),
            forgotten: health.is_forgotten(device),
        }
    }

    /// Whether a write to `device` is not worth trying.
    pub(crate) fn is_out_of_order(&self, device: Device) -> bool {
        let health = &self.io.health;
        health.failing.get().contains(device) || health.is_forgotten(device)
    }

    pub(crate) fn has_failing_disks(&self) -> bool {
        self.io.health.failing.get() != DeviceSet::default()
    }

    /// Puts no more data on a disk until it passes a test.
    pub fn close_disk(&self, device: Device) {
        self.io.health.failing.insert(device);
        self.space.set_open(device, false);
    }

    /// Judges the disks that have failed a write or a flush since the last call.
    pub(crate) fn close_failing_disks(&self) {
        for device in self.io.health.suspects.take().iter() {
            if self.is_out_of_order(device) {
                // It may have been closed just as it was being opened.
                self.space.set_open(device, false);
            } else if self.strike(device) >= STRIKES || !self.passes_test(device) {
                self.close_disk(device);
                let index = device.index();
                self.host().report(format_args!(
                    "disk {index} is failing, and takes no new data"
                ));
            }
        }
    }

    /// Opens the disks that have recovered. The caller holds no lock.
    pub(crate) fn reopen_recovered_disks(&self) {
        let health = &self.io.health;
        if !self.has_failing_disks() || health.is_retesting.swap(true, Acquire) {
            return;
        }
        for device in health.failing.get().iter() {
            if self.strikes(device) < STRIKES && self.passes_test(device) {
                let superblock = self.superblock.lock();
                health.failing.remove(device);
                let member = superblock.members[device.index()];
                self.space
                    .set_open(device, member.is_some_and(|it| !it.evacuating));
                drop(superblock);
                self.retry_unreadable();
                let index = device.index();
                self.host().report(format_args!("disk {index} works again"));
            }
        }
        health.is_retesting.store(false, Release);
    }

    /// How often in a row a disk has lately been found to have failed.
    fn strikes(&self, device: Device) -> u32 {
        let history = &self.io.health.histories[device.index()];
        if self.stamp().abs_diff(history.struck_at.load(Relaxed)) >= REST_SECONDS {
            return 0;
        }
        history.strikes.load(Relaxed)
    }

    /// Adds a strike, and returns how many there are.
    fn strike(&self, device: Device) -> u32 {
        let (history, strikes) = (
            &self.io.health.histories[device.index()],
            self.strikes(device) + 1,
        );
        history.strikes.store(strikes, Relaxed);
        history.struck_at.store(self.stamp(), Relaxed);
        strikes
    }

    /// Whether a disk writes and flushes a block that holds nothing.
    fn passes_test(&self, device: Device) -> bool {
        // This waits for memory, since a shortage says nothing about the disk.
        let mut zeros = P::Vec::default();
        zeros.extend_with(BLOCK_BYTES, |_| 0);
        self.io
            .test_write(Addr::new(device, DISK_TEST_BLOCK), &zeros)
            .is_ok()
    }
}
