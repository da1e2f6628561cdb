// SPDX-License-Identifier: GPL-2.0

//! A whole volume, for a command that changes it while it is not mounted.

use super::{members::Members, Access, Medium};
use crate::text::About;
use anyhow::Result;
use std::iter;
use tpfs_engine::{
    format::{Device, Superblock},
    Volume,
};
use tpfs_host::{ImageDisks, Offline, Unmounted};

/// The devices of a volume, which nobody can mount meanwhile.
pub struct Claimed {
    pub pm: Medium,
    pub disks: Vec<(Device, Medium)>,
}

impl Claimed {
    /// Adds the disks to `pm`, which is open for writing.
    pub fn new(pm: Medium, members: Members) -> Result<Self> {
        let mut disks = Vec::new();
        for (device, disk) in members.present {
            disks.push((device, Medium::open(&disk.path, Access::Write)?));
        }
        Ok(Self { pm, disks })
    }

    /// PM, and then the disks.
    pub fn devices(&self) -> impl Iterator<Item = (Device, &Medium)> {
        let disks = self.disks.iter().map(|(device, disk)| (*device, disk));
        iter::once((Device::PM, &self.pm)).chain(disks)
    }

    /// Sets the volume up, unless this code must not write it. It shares the claim.
    pub fn volume(&self, superblock: &Superblock) -> Result<Volume<Offline>> {
        superblock
            .check_writable()
            .map_err(|it| self.pm.refuse(it))?;
        let mut disks = ImageDisks::default();
        for (device, disk) in &self.disks {
            let attached = disk.share().and_then(|it| disks.attach(*device, it));
            attached.about(&disk.path)?;
        }
        let media = Unmounted::media(self.pm.as_pm()?, disks);
        Volume::new(media, superblock).about(&self.pm.path)
    }
}
