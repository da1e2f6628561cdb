// SPDX-License-Identifier: GPL-2.0

//! Finds a volume's disks by their labels, whatever their names are now.

use super::{sysfs, Access, Identity, Medium};
use crate::text::shown;
use anyhow::{anyhow, Result};
use std::{
    fs,
    path::{Path, PathBuf},
};
use tpfs_engine::format::{Device, DeviceSet, DiskLabel, DisplayUuid, Member, Refusal, Superblock};

/// The disks of a volume.
#[derive(Default)]
pub struct Members {
    pub present: Vec<(Device, Medium)>,
    /// For each of the others, why nothing can stand for it.
    pub absent: Vec<(Device, anyhow::Error)>,
    /// Those of the others of which not even a stale copy was found.
    pub missing: DeviceSet,
}

/// How to learn a device's label.
pub type ReadLabel<'a> = &'a dyn Fn(&Medium) -> Result<DiskLabel, Refusal>;

struct Candidate {
    medium: Medium,
    label: DiskLabel,
}

impl Members {
    /// Admits the `named` disks, and searches for the rest.
    pub fn find(
        pm: &Medium,
        superblock: &Superblock,
        named: &[PathBuf],
        read_label: ReadLabel,
    ) -> Result<Self> {
        let search = || search(pm, superblock, read_label);
        Self::gather(pm, superblock, named, read_label, search)
    }

    /// Admits the `named` disks, and takes the rest to be absent.
    pub fn named(
        pm: &Medium,
        superblock: &Superblock,
        named: &[PathBuf],
        read_label: ReadLabel,
    ) -> Result<Self> {
        Self::gather(pm, superblock, named, read_label, Vec::new)
    }

    fn gather(
        pm: &Medium,
        superblock: &Superblock,
        named: &[PathBuf],
        read_label: ReadLabel,
        search: impl FnOnce() -> Vec<Candidate>,
    ) -> Result<Self> {
        let (mut members, image) = (Self::default(), pm.as_pm()?);
        for path in named {
            let disk = Medium::open(path, Access::Peek)?;
            let admitted =
                read_label(&disk).and_then(|it| superblock.admit(&image, &it, disk.blocks()));
            members.add(admitted.map_err(|it| disk.refuse(it))?, disk)?;
        }

        let mut wanted: Vec<(Device, Member)> = superblock.disks().collect();
        wanted.retain(|(device, _)| members.get(*device).is_none());
        if wanted.is_empty() {
            return Ok(members);
        }
        let mut candidates = search();
        for (device, member) in wanted {
            let claimants;
            (claimants, candidates) = candidates
                .into_iter()
                .partition::<Vec<_>, _>(|it| it.label.member == member.uuid);
            let mut refusal = None;
            for Candidate { medium, label } in claimants {
                match superblock.admit(&image, &label, medium.blocks()) {
                    Ok(_) => members.add(device, medium)?,
                    Err(cause) => refusal = Some(medium.refuse(cause)),
                }
            }
            if members.get(device).is_none() {
                if refusal.is_none() {
                    members.missing.insert(device);
                }
                let (index, uuid) = (device.index(), DisplayUuid(member.uuid));
                let cause = format!(
                    "disk {index} (tier {}, UUID {uuid}) is missing",
                    member.tier
                );
                let why = refusal.unwrap_or_else(|| pm.refuse(cause));
                members.absent.push((device, why));
            }
        }
        Ok(members)
    }

    /// Fails unless every disk is present.
    pub fn complete(mut self) -> Result<Self> {
        self.absent.truncate(1);
        self.absent.pop().map_or(Ok(self), |(_, why)| Err(why))
    }

    /// Fails unless every disk is present or missing. A stale one may mean that PM is not current.
    pub fn unambiguous(mut self) -> Result<Self> {
        self.absent.retain(|(it, _)| !self.missing.contains(*it));
        self.complete()
    }

    /// Takes a disk to be missing, whatever was found.
    pub fn give_up(&mut self, device: Device) {
        self.present.retain(|(it, _)| *it != device);
        self.missing.insert(device);
    }

    fn get(&self, device: Device) -> Option<&Medium> {
        let found = self.present.iter().find(|(it, _)| *it == device);
        found.map(|(_, medium)| medium)
    }

    fn add(&mut self, device: Device, disk: Medium) -> Result<()> {
        if let Some(twin) = self.get(device) {
            let (index, first, second) = (device.index(), shown(&twin.path), shown(&disk.path));
            return Err(anyhow!(
                "disk {index} is doubled: {first} and {second} carry the same label; name only one, \
                 or give the copy its own with \"tpfs uuid\""
            ));
        }
        self.present.push((device, disk));
        Ok(())
    }
}

/// Finds the volume's labels: among block devices for a device, and beside it for an image.
fn search(pm: &Medium, superblock: &Superblock, read_label: ReadLabel) -> Vec<Candidate> {
    let paths = match pm.identity {
        Identity::Block(_) => {
            let awake = sysfs::all()
                .into_iter()
                .filter(|&it| !sysfs::is_suspended(it));
            awake.filter_map(sysfs::node).collect()
        }
        Identity::Image { .. } => files_beside(&pm.path),
    };
    let mut found: Vec<Candidate> = Vec::new();
    for path in paths {
        let Ok(medium) = Medium::open(&path, Access::Peek) else {
            continue;
        };
        let is_new = found.iter().all(|it| it.medium.identity != medium.identity);
        match read_label(&medium) {
            Ok(label) if is_new && label.volume == superblock.header.uuid => {
                found.push(Candidate { medium, label });
            }
            _ => {}
        }
    }

    // A mirror's legs and a multipath device's paths show the label of the device above them.
    let labels: Vec<_> = found
        .iter()
        .map(|it| (it.medium.identity, it.label))
        .collect();
    found.retain(|it| match it.medium.identity {
        Identity::Block(number) => !sysfs::holders(number)
            .into_iter()
            .any(|holder| labels.contains(&(Identity::Block(holder), it.label))),
        Identity::Image { .. } => true,
    });
    found
}

fn files_beside(image: &Path) -> Vec<PathBuf> {
    let directory = image.parent().filter(|it| !it.as_os_str().is_empty());
    let entries = fs::read_dir(directory.unwrap_or(Path::new(".")));
    let paths = entries.into_iter().flatten().flatten().map(|it| it.path());
    let mut files: Vec<PathBuf> = paths.filter(|it| it.is_file()).collect();
    files.sort_unstable();
    files
}
