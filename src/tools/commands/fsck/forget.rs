// SPDX-License-Identifier: GPL-2.0

//! `tpfs device forget`, which is a repair.

use super::{devices::Devices, narrator::Narrator};
use crate::{
    devices::Access,
    text::{counted, shown},
};
use anyhow::{ensure, Result};
use std::path::PathBuf;
use tpfs_check::{Consent, Problem};
use tpfs_engine::format::{Device, DisplayUuid, Superblock};

/// Give up a lost disk, so that the volume can be written again, and list the files that it damages
///
/// The volume must not be mounted, and the disk can never come back. The ranges that were on it
/// give I/O errors until they are overwritten; "fsck.tpfs -n" lists them beforehand. The volume is
/// then repaired as by "fsck.tpfs -y". After an interruption, run the command again.
#[derive(clap::Args)]
pub struct Forget {
    /// Give the disk up even though it, or a stale copy of it, is there
    #[arg(short, long)]
    force: bool,
    /// The volume's persistent memory, or an image of it
    pmem: PathBuf,
    /// The disk's UUID, as mount.tpfs and fsck.tpfs give it
    uuid: String,
}

impl Forget {
    pub fn run(&self) -> Result<()> {
        let (devices, device) = self.claim()?;
        let mut checker = devices.checker()?;
        let mut narrator = Narrator::new(&self.pmem, &checker);
        let report = checker.check(&mut narrator);
        let report = narrator.finish(&checker, report)?;
        let hit = narrator.list_casualties(&checker, &report, device)?;
        let hit = counted(hit, "file");

        let forgotten = checker.forget(device);
        narrator.finish(&checker, forgotten)?;
        let index = device.index();
        let is_other_disk = |problem: &Problem| matches!(*problem, Problem::MissingDisk { device: other, .. } if other != device);
        if report.problems().iter().any(is_other_disk) {
            narrator.conclude(format_args!(
                "disk {index} is forgotten, with {hit} hit; another disk is missing too, so \
                 forget that, or attach it and run \"fsck.tpfs -y\""
            ));
            return Ok(());
        }

        let report = checker.repair(Consent::Anything, &mut narrator);
        let report = narrator.finish(&checker, report)?;
        ensure!(
            report.is_sound(),
            "{}: disk {index} is forgotten, but the repair failed; run fsck.tpfs",
            shown(&self.pmem)
        );
        let removed = checker.remove_forgotten_disks(&report);
        let fate = match narrator.finish(&checker, removed)?.contains(device) {
            true => "removed",
            false => "forgotten",
        };
        devices.close_cleanly()?;
        narrator.conclude(format_args!("disk {index} is {fate}, with {hit} hit"));
        Ok(())
    }

    /// Claims the volume without the disk, and says which that is.
    fn claim(&self) -> Result<(Devices, Device)> {
        let (pm, superblock, mut members) = Devices::find(&self.pmem, &[], Access::Write, false)?;
        let Some(device) = self.device_in(&superblock) else {
            return Err(pm.refuse(format!(
                "has no disk with the UUID {}",
                self.uuid.escape_debug()
            )));
        };
        if !members.missing.contains(device) && !superblock.forgotten.contains(device) {
            let present = members.present.iter().find(|(it, _)| *it == device);
            match present {
                _ if self.force => {}
                Some((_, disk)) => {
                    return Err(disk.refuse("is not lost; evacuate it instead, or use -f"));
                }
                None => {
                    return Err(pm
                        .refuse("the disk is there, but does not match; see fsck.tpfs, or use -f"))
                }
            }
            members.give_up(device);
        }
        Ok((Devices::claim(pm, members, Access::Write)?, device))
    }

    fn device_in(&self, superblock: &Superblock) -> Option<Device> {
        let mut disks = superblock.all_disks();
        let is_named = |uuid| {
            self.uuid
                .eq_ignore_ascii_case(&DisplayUuid(uuid).to_string())
        };
        Some(disks.find(|(_, member)| is_named(member.uuid))?.0)
    }
}
