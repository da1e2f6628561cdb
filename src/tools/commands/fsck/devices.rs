// SPDX-License-Identifier: GPL-2.0

//! Opens a volume that may be too damaged to mount.

use crate::{
    devices::{members::Members, signature, Access, Medium},
    text::About,
};
use anyhow::Result;
use std::{
    ops::Range,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};
use tpfs_check::Checker;
use tpfs_engine::{
    format::{Device, DeviceSet, DiskLabel, Guard, Layout, Refusal, Superblock, BLOCK_BYTES},
    seam::Pm,
    Media, Volume,
};
use tpfs_host::{ImageDisks, Offline, Unmounted};

/// A label with more wrong bytes than this is not recognised. Two disks' labels differ in more.
const MAX_LABEL_DAMAGE: usize = 8;

const LABEL_EPOCH: Range<usize> = 48..56;
const LABEL_CHECKSUM: Range<usize> = 60..64;

/// The devices of a volume, which nobody can mount meanwhile.
pub struct Devices {
    pm: Medium,
    disks: Vec<(Device, Medium)>,
    missing: DeviceSet,
}

impl Devices {
    /// Opens PM and finds the disks. Unless `even_if_wiped`, PM must start with its magic, and each
    /// device have its guard.
    pub fn find(
        pmem: &Path,
        named: &[PathBuf],
        access: Access,
        even_if_wiped: bool,
    ) -> Result<(Medium, Superblock, Members)> {
        let pm = Medium::open(pmem, access)?;
        let superblock = find_superblock(&pm, even_if_wiped)?;
        if access == Access::Write {
            superblock.check_writable().map_err(|it| pm.refuse(it))?;
        }
        let labels = current_labels(&pm, &superblock)?;
        let read_label = |disk: &Medium| presumed_label(disk, &labels, even_if_wiped);
        let members = Members::find(&pm, &superblock, named, &read_label)?;
        Ok((pm, superblock, members))
    }

    /// Claims the disks that are present. All the others must be missing, and not merely stale.
    pub fn claim(pm: Medium, members: Members, access: Access) -> Result<Self> {
        let Members {
            present, missing, ..
        } = members.unambiguous()?;
        let mut disks = Vec::new();
        for (device, disk) in present {
            disks.push((device, Medium::open(&disk.path, access)?));
        }
        Ok(Self { pm, disks, missing })
    }

    /// The disks that were recognised in spite of their labels.
    pub fn mislabelled(&self) -> impl Iterator<Item = &Medium> {
        self.disks
            .iter()
            .map(|(_, disk)| disk)
            .filter(|disk| !disk.label().is_ok_and(|it| it.guard != Guard::Broken))
    }

    pub fn relabel(&self, disk: &Medium) -> Result<()> {
        let labels = current_labels(&self.pm, &find_superblock(&self.pm, true)?)?;
        let label = presumed_label(disk, &labels, true).map_err(|it| disk.refuse(it))?;
        let mut block = [0; BLOCK_BYTES];
        label.fill::<Offline>(&mut block);
        let written = disk.file.write_all_at(&block, 0);
        written
            .and_then(|()| disk.file.sync_data())
            .about(&disk.path)
    }

    pub fn checker(&self) -> Result<Checker<Offline>> {
        let superblock = find_superblock(&self.pm, true)?;
        let mut checker = Checker::new(self.media()?, &superblock).about(&self.pm.path)?;
        checker.set_missing(self.missing);
        Ok(checker)
    }

    fn volume(&self) -> Result<Volume<Offline>> {
        Volume::new(self.media()?, &find_superblock(&self.pm, true)?).about(&self.pm.path)
    }

    fn media(&self) -> Result<Media<Offline>> {
        let mut disks = ImageDisks::default();
        for (device, disk) in &self.disks {
            let attached = disk.share().and_then(|it| disks.attach(*device, it));
            attached.about(&disk.path)?;
        }
        Ok(Unmounted::media(self.pm.as_pm()?, disks))
    }

    /// Whether the volume was unmounted, and shows a mount no damage.
    pub fn is_clean(&self) -> Result<bool> {
        let mut volume = self.volume()?;
        let header = volume.with_superblock(|it| it.header);
        let is_current = |block| {
            Superblock::read_copy::<Offline>(volume.pm(), block).is_ok_and(|it| it.header == header)
        };
        let layout = Layout::new(header.pm_blocks, header.journal_blocks);
        Ok(header.saved_space != 0
            && layout.is_some_and(|it| !volume.pm().is_bad(0..it.journal_data.start))
            && !volume.pm().is_bad(header.pm_blocks - 1..header.pm_blocks)
            && [0, header.pm_blocks - 1].into_iter().all(is_current)
            && volume.recover().is_ok()
            && volume.damage_found() == 0
            && volume.load(header.root).is_ok())
    }

    /// Does what a mount and an unmount would, so that the next mount need not scan.
    pub fn close_cleanly(&self) -> Result<()> {
        let (mut volume, path) = (self.volume()?, &self.pm.path);
        volume.recover().about(path)?;
        volume.start_writing().about(path)?;
        volume.stop_writing();
        volume.pm().sync().about(path)
    }
}

/// Goes further than a mount would: to the last copy, whatever became of the first.
fn find_superblock(pm: &Medium, even_if_wiped: bool) -> Result<Superblock> {
    let image = pm.as_pm()?;
    let refusal = match Superblock::read::<Offline>(&image) {
        Ok(superblock) => return Ok(superblock),
        Err(refusal) => refusal,
    };
    let is_worth_trying = match refusal {
        Refusal::DamagedSuperblock => true,
        // Another file system may have left the last block alone, and repair would destroy it.
        Refusal::NotTpfs | Refusal::Wiped => match signature::recognise_foreign(pm) {
            Ok(Some(contents)) => return Err(pm.refuse(format!("holds {contents}, not TPFS"))),
            _ => even_if_wiped,
        },
        _ => false,
    };
    let last = is_worth_trying
        .then(|| Superblock::read_copy::<Offline>(&image, pm.blocks().saturating_sub(1)));
    last.and_then(Result::ok).ok_or_else(|| pm.refuse(refusal))
}

/// The labels that the disks may have. A crash can leave each at either of two epochs.
fn current_labels(pm: &Medium, superblock: &Superblock) -> Result<Vec<DiskLabel>> {
    let (image, mut labels) = (pm.as_pm()?, Vec::new());
    for (device, member) in superblock.disks() {
        let epochs = superblock
            .epochs(&image, device)
            .map_err(|it| pm.refuse(it))?;
        labels.extend([epochs.least, epochs.most].map(|it| superblock.label_for(&member, it)));
    }
    Ok(labels)
}

/// A disk's label, or the `current` one that it is a slightly damaged copy of.
fn presumed_label(
    disk: &Medium,
    current: &[DiskLabel],
    even_if_wiped: bool,
) -> Result<DiskLabel, Refusal> {
    let found = disk.first_block()?;
    let resembles = |label: &DiskLabel| {
        let expected = label.encode::<Offline>();
        let wrong = found.iter().zip(expected).filter(|&(&a, b)| a != b).count();
        // A stale disk's label is nearly right too, but differs in both of these.
        let is_current = [LABEL_EPOCH, LABEL_CHECKSUM]
            .into_iter()
            .any(|it| found[it.clone()] == expected[it]);
        wrong <= MAX_LABEL_DAMAGE && is_current
    };
    let mut label = DiskLabel::decode::<Offline>(&found)
        .or_else(|refusal| current.iter().copied().find(resembles).ok_or(refusal))?;
    let is_reused = || !matches!(signature::recognise_foreign(disk), Ok(None));
    if label.guard == Guard::Broken && even_if_wiped && !is_reused() {
        label.guard = Guard::Standing;
    }
    Ok(label)
}
