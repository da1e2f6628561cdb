// SPDX-License-Identifier: GPL-2.0

//! `tpfs uuid`

use crate::{
    devices::{claimed::Claimed, members::Members, Access, Medium},
    naming::Naming,
    text::{shown, About},
};
use anyhow::{Context, Result};
use std::{
    io::{self, Write},
    path::PathBuf,
};

/// Give a copy of a volume an identity of its own
///
/// The volume and each of its disks get a new UUID. Every disk must be named, because a search
/// could not tell the copy's from the original's. After an interruption, run the command again.
#[derive(clap::Args)]
pub struct NewUuid {
    #[command(flatten)]
    naming: Naming,
    /// The copy's persistent memory, or an image of it
    pmem: PathBuf,
    /// All of the copy's disks
    #[arg(value_name = "DISK")]
    disks: Vec<PathBuf>,
}

impl NewUuid {
    pub fn run(self) -> Result<()> {
        let (uuid, label) = (self.naming.uuid(), self.naming.label()?);
        let pm = Medium::open(&self.pmem, Access::Write)?;
        let superblock = pm.superblock()?;
        // An interrupted run has left some disks under the UUID that it chose.
        let read_label = |disk: &Medium| Ok(superblock.reclaim(disk.label()?));
        let members = Members::named(&pm, &superblock, &self.disks, &read_label)?;
        let members = members.complete().context("every disk must be named")?;

        let volume = Claimed::new(pm, members)?.volume(&superblock)?;
        let changed = volume.change_identity(uuid.into_bytes(), label);
        volume.pm().sync().about(&self.pmem)?;
        changed.about(&self.pmem)?;
        // The change is made, whether or not anyone is listening.
        let _ = writeln!(io::stdout(), "{}: is now {uuid}", shown(&self.pmem));
        Ok(())
    }
}
