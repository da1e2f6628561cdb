// SPDX-License-Identifier: GPL-2.0

//! TPFS, a file system tiered across persistent memory and disks.

use kernel::prelude::*;

mod linux {
    pub(crate) mod bindings;
}

module! {
    type: Tpfs,
    name: "tpfs",
    description: "Tiered file system for persistent memory and disks",
    license: "GPL",
}

struct Tpfs;

impl kernel::Module for Tpfs {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        Ok(Self)
    }
}
