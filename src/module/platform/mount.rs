// SPDX-License-Identifier: GPL-2.0

//! What a superblock holds of ours.

use super::{MoverThreads, Volume};
use crate::{
    linux::{
        errno::{Result, EIO},
        sync::{Gate, Mutex},
        sysfs::Directory,
    },
    vfs::Flags,
};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use kernel::alloc::KBox;

/// A mounted volume.
pub(crate) struct Mount {
    /// First, so that they are gone before the volume is.
    pub(crate) services: Mutex<Services>,
    pub(crate) volume: KBox<Volume>,
    /// Shut while the volume is frozen or read-only. Movers and read faults, which nothing in the
    /// VFS holds back, change the volume only from inside.
    pub(crate) gate: Gate,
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
    pub(crate) fn new(volume: KBox<Volume>, flags: Flags) -> Result<Self> {
        Ok(Self {
            services: Mutex::outermost(Services::default()),
            volume,
            gate: Gate::new()?,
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
