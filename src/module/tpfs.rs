// SPDX-License-Identifier: GPL-2.0

//! TPFS, a file system tiered across persistent memory and disks.
//!
//! The file system itself is the `tpfs_engine` crate, and the `linux` crate makes the kernel safe
//! to use. Here, [`vfs`] translates the kernel's calls for the engine, and [`platform`] gives the
//! engine devices, memory and threads. `vfs` uses `platform`, and never the reverse.

mod errno;
mod platform;
#[forbid(unsafe_code)]
mod vfs;

use kernel::prelude::*;
use linux::fs::{Registration, Type};

module! {
    type: TpfsModule,
    name: "tpfs",
    description: "Tiered file system for persistent memory and disks",
    license: "GPL",
    alias: ["fs-tpfs"],
}

static TYPE: Type = Type::new();

struct TpfsModule {
    _registration: Registration,
}

impl kernel::Module for TpfsModule {
    fn init(module: &'static ThisModule) -> Result<Self> {
        Ok(Self {
            _registration: Registration::new::<platform::Tpfs>(&TYPE, module)?,
        })
    }
}
