// SPDX-License-Identifier: GPL-2.0

//! `fsck.tpfs`

mod devices;
mod forget;
mod narrator;

pub use forget::Forget;

use crate::{
    devices::Access,
    text::{counted, shown, Size},
};
use anyhow::{Context, Result};
use devices::Devices;
use narrator::Narrator;
use std::path::PathBuf;
use tpfs_check::{Checker, Consent, Problem, Report};
use tpfs_engine::format::{DisplayUuid, Refusal, BLOCK_SIZE};
use tpfs_host::Offline;

const SOUND: u8 = 0;
const CORRECTED: u8 = 1;
const UNCORRECTED: u8 = 4;

/// Check a volume, and repair it
///
/// With neither -p nor -y it only checks; it never asks questions. A volume that crashed is not
/// damaged, because mounting recovers it. Disks that are not named are found by their labels:
/// among all block devices, or in the same directory if PMEM is an image file. Without a disk it
/// checks the rest and lists the files that need the disk, but repairs nothing; -y takes the disk
/// out of the volume if it holds nothing.
///
/// The exit status is 0 for a sound volume, 1 if damage was repaired, 4 if damage remains, 8 if
/// the check could not run, and 16 for a usage error.
#[derive(clap::Args)]
#[command(args_override_self = true)]
pub struct Fsck {
    /// Check fully, and write nothing
    #[arg(short = 'n', conflicts_with_all = ["preen", "yes"])]
    dry_run: bool,
    /// Repair only if nothing is lost, and pass over a cleanly unmounted volume
    #[arg(short, visible_short_alias = 'a', conflicts_with = "yes")]
    preen: bool,
    /// Repair everything, naming each file that loses something
    #[arg(short)]
    yes: bool,
    /// With -p, check even a cleanly unmounted volume
    #[arg(short)]
    force: bool,
    /// Accepted for fsck(8); progress is shown on any terminal
    #[arg(short = 'C', value_name = "FD", num_args = 0..=1)]
    progress: Option<PathBuf>,
    /// The volume's persistent memory, or an image of it
    #[arg(required_unless_present = "progress")]
    pmem: Option<PathBuf>,
    /// Its disks
    #[arg(value_name = "DISK")]
    disks: Vec<PathBuf>,
}

impl Fsck {
    pub fn run(self) -> Result<u8> {
        // In "-C PMEM", what looks like the optional FD is the first device.
        let stray = self
            .progress
            .iter()
            .filter(|it| it.to_string_lossy().parse::<i32>().is_err());
        let paths: Vec<PathBuf> = stray
            .chain(&self.pmem)
            .chain(&self.disks)
            .cloned()
            .collect();
        let (pmem, disks) = paths.split_first().context("no device was named")?;

        let access = if self.preen || self.yes {
            Access::Write
        } else {
            Access::Read
        };
        let (pm, _, mut members) = Devices::find(pmem, disks, access, !self.preen)?;
        // At boot, a disk may only be late.
        if self.preen {
            members = members.complete()?;
        }
        let devices = Devices::claim(pm, members, access)?;
        let mut checker = devices.checker()?;
        let mut narrator = Narrator::new(pmem, &checker);
        let mut mislabelled = 0;
        for disk in devices.mislabelled() {
            let mut line = format!("{}: {}", shown(&disk.path), Refusal::DamagedLabel);
            if access == Access::Write {
                devices.relabel(disk)?;
                narrator.repairs += 1;
                line += "; rewritten";
            } else {
                mislabelled += 1;
            }
            narrator.say(line);
        }
        if narrator.repairs == 0 && self.preen && !self.force && devices.is_clean()? {
            narrator.conclude("clean; not checked without -f");
            return Ok(SOUND);
        }

        let report = match access {
            Access::Write if self.yes => checker.repair(Consent::Anything, &mut narrator),
            Access::Write => checker.repair(Consent::Lossless, &mut narrator),
            _ => checker.check(&mut narrator),
        };
        let report = narrator.finish(&checker, report)?;
        if tell_of_missing_disks(&checker, &report, &mut narrator)? {
            return Ok(UNCORRECTED);
        }
        for problem in report.problems() {
            let note = problem.is_harmless().then_some("the next mount mends it");
            narrator.tell(&report, problem, note);
        }
        for device in checker.with_superblock(|it| it.forgotten).iter() {
            narrator.list_casualties(&checker, &report, device)?;
        }

        if !report.is_sound() || mislabelled > 0 {
            let count = counted(report.problems().len() as u64 + mislabelled, "problem");
            let advice = if self.yes {
                "repair failed"
            } else {
                "fsck.tpfs -y repairs it"
            };
            narrator.conclude(format_args!("damaged, with {count}; {advice}"));
            return Ok(UNCORRECTED);
        }
        let (inodes, used) = (
            counted(report.inodes(), "inode"),
            Size(report.used_blocks() * BLOCK_SIZE),
        );
        let state = match narrator.repairs {
            0 if checker.with_superblock(|it| it.header.saved_space == 0) => {
                "sound; the next mount recovers it".to_owned()
            }
            0 => "clean".to_owned(),
            repairs => {
                devices.close_cleanly()?;
                format!("{} repaired", counted(repairs, "problem"))
            }
        };
        narrator.conclude(format_args!("{state}; {inodes}, {used} used"));
        Ok(if narrator.repairs > 0 {
            CORRECTED
        } else {
            SOUND
        })
    }
}

/// Lists what needs the disks that are missing, and says whether there are any.
fn tell_of_missing_disks(
    checker: &Checker<Offline>,
    report: &Report<Offline>,
    narrator: &mut Narrator,
) -> Result<bool> {
    let (missing, others): (Vec<&Problem>, Vec<_>) = report
        .problems()
        .iter()
        .partition(|it| matches!(it, Problem::MissingDisk { .. }));
    if missing.is_empty() {
        return Ok(false);
    }
    for problem in others {
        narrator.tell(report, problem, None);
    }
    for problem in missing {
        let &Problem::MissingDisk { device, .. } = problem else {
            continue;
        };
        narrator.list_casualties(checker, report, device)?;
        let member = checker.with_superblock(|it| it.members[device.index()]);
        let uuid = DisplayUuid(member.map(|it| it.uuid).unwrap_or_default());
        narrator.conclude(format_args!(
            "{problem}; attach it, or give it up with \"tpfs device forget\" and its UUID, {uuid}"
        ));
    }
    Ok(true)
}
