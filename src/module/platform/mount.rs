// SPDX-License-Identifier: GPL-2.0

//! What a superblock holds of ours.

use super::{Body, MoverThreads, Volume};
use crate::errno::{Result, EIO};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use kernel::{
    new_mutex,
    prelude::{pin_data, try_pin_init, Error, PinInit},
    sync::Mutex,
};
use linux::{
    memory::{Box, Vec},
    sync::Gate,
    sysfs::Directory,
};

/// The options that are fixed for the life of a mount.
#[derive(Clone, Copy, Default)]
pub(crate) struct Flags {
    /// Changes nothing, but is shown if given.
    pub(crate) dax: bool,
    /// Never write, not even after a remount.
    pub(crate) norecovery: bool,
    /// Do without disks that are missing.
    pub(crate) degraded: bool,
}

/// A mounted volume.
#[pin_data]
pub(crate) struct Mount {
    /// It is taken before any of the engine's locks.
    #[pin]
    pub(crate) services: Mutex<Services>,
    pub(crate) volume: Box<Volume>,
    /// Shut while the volume is frozen or read-only. Movers, read faults and deletions, which
    /// nothing in the VFS holds back, change the volume only from inside.
    #[pin]
    pub(crate) gate: Gate,
    /// The inodes that lost their last user while the gate was shut.
    #[pin]
    undeleted: Mutex<Vec<Body>>,
    pub(crate) flags: Flags,
    shut_down: AtomicBool,
}

/// What runs beside the VFS. Its mutex also makes changes to the disks one at a time.
#[derive(Default)]
pub(crate) struct Services {
    pub(crate) movers: Option<MoverThreads>,
    pub(crate) sysfs: Option<[Directory; 2]>,
}

impl Mount {
    pub(crate) fn new(volume: Box<Volume>, flags: Flags) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            services <- new_mutex!(Services::default(), "tpfs admin"),
            volume,
            gate <- Gate::new(),
            undeleted <- new_mutex!(Vec::default(), "tpfs undeleted"),
            flags,
            shut_down: AtomicBool::new(false),
        })
    }

    /// The volume, unless it has been shut down.
    #[inline]
    pub(crate) fn live(&self) -> Result<&Volume> {
        match self.shut_down.load(Relaxed) {
            false => Ok(&self.volume),
            true => Err(EIO),
        }
    }

    /// Deletes an inode that has no name and no user, now or when the gate opens.
    ///
    /// It must not wait for a thaw: a mover may be waiting for the eviction, and the freeze for it.
    pub(crate) fn delete(&self, body: Body) {
        let delete_now = |inside| {
            if inside {
                self.volume.evict(&body);
            }
            inside
        };
        while !self.gate.pass(delete_now) {
            let mut undeleted = self.undeleted.lock();
            if self.gate.is_closed() {
                return undeleted.push(body);
            }
        }
    }

    /// Deletes what had to wait. The volume is not frozen, and the caller keeps it so.
    pub(crate) fn catch_up(&self) {
        let undeleted = core::mem::take(&mut *self.undeleted.lock());
        for body in undeleted.iter() {
            self.volume.evict(body);
            linux::system::relax();
        }
    }

    /// Lets all change the volume again.
    pub(crate) fn open_gate(&self) {
        self.gate.open();
        self.catch_up();
    }

    /// Makes every later operation fail, leaving the volume as a power cut would.
    pub(crate) fn shut_down(&self, reason: &str) {
        if !self.shut_down.swap(true, Relaxed) {
            self.volume.halt();
            tpfs_engine::seam::Host::report(
                self.volume.host(),
                format_args!("shut down: {reason}"),
            );
        }
    }
}
