// SPDX-License-Identifier: GPL-2.0

//! `tpfs pin` and `tpfs unpin`

use crate::mounted::walk::walk_each;
use std::path::PathBuf;
use tpfs_engine::abi::NO_TIER;

/// Move files' data to a tier and keep it there
///
/// New files inherit their directory's pin. Pinning to tier 0 needs CAP_SYS_ADMIN.
#[derive(clap::Args)]
pub struct Pin {
    /// The tier; 0 is persistent memory
    #[arg(long)]
    tier: u32,
    /// Files, or directories to be walked without following symbolic links
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

impl Pin {
    /// Returns whether everything was pinned.
    pub fn run(self) -> bool {
        walk_each(&self.paths, Some(self.tier), |node| node.pin(self.tier))
    }
}

/// Let files' data move between tiers again
#[derive(clap::Args)]
pub struct Unpin {
    /// Files, or directories to be walked without following symbolic links
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

impl Unpin {
    /// Returns whether everything was unpinned.
    pub fn run(self) -> bool {
        walk_each(&self.paths, None, |node| match node.info()?.pin {
            NO_TIER => Ok(()),
            _ => node.pin(NO_TIER),
        })
    }
}
