// SPDX-License-Identifier: GPL-2.0

//! `tpfs migrate`

use crate::mounted::walk::walk_each;
use std::path::PathBuf;

/// Move files' data to a tier, and return when it is there
///
/// Each file is also defragmented, even if it is in that tier already.
/// The data may move again later; "tpfs pin" keeps it in place.
#[derive(clap::Args)]
pub struct Migrate {
    /// The tier; 0 is persistent memory
    #[arg(long, value_name = "TIER")]
    to: u32,
    /// Files, or directories to be walked without following symbolic links
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

impl Migrate {
    /// Returns whether every file moved.
    pub fn run(self) -> bool {
        walk_each(&self.paths, Some(self.to), |node| match node.is_dir() {
            true => Ok(()),
            false => node.migrate(self.to),
        })
    }
}
