// SPDX-License-Identifier: GPL-2.0

//! TPFS, a file system tiered across persistent memory and disks.
//!
//! The file system itself is the `tpfs_engine` crate. Here, [`vfs`] translates the kernel's calls
//! for it, [`platform`] gives it devices, memory and threads, and [`linux`] makes both safe to write.

mod linux;
mod platform;
mod vfs;

use kernel::prelude::*;

module! {
    type: Tpfs,
    name: "tpfs",
    description: "Tiered file system for persistent memory and disks",
    license: "GPL",
}

/// The fields are dropped in this order.
struct Tpfs {
    _registration: linux::registration::Registration,
    _sysfs: vfs::SysfsRoot,
}

impl kernel::Module for Tpfs {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        let _sysfs = vfs::SysfsRoot::new()?;
        Ok(Self {
            _registration: linux::registration::Registration::new()?,
            _sysfs,
        })
    }
}
