// SPDX-License-Identifier: GPL-2.0

//! `fsck.tpfs`

mod devices;

use crate::{
    devices::Access,
    terminal::Progress,
    text::{counted, shown, About, Escaped, Size},
};
use anyhow::{Context, Result};
use devices::Devices;
use std::{
    fmt,
    io::{self, Write},
    path::{Path, PathBuf},
};
use tpfs_check::{Consent, Observer, Problem, Report};
use tpfs_engine::format::{Refusal, BLOCK_SIZE};
use tpfs_host::Offline;

const SOUND: u8 = 0;
const CORRECTED: u8 = 1;
const UNCORRECTED: u8 = 4;

/// Check a volume, and repair it
///
/// With neither -p nor -y it only checks; it never asks questions. A volume that crashed is not
/// damaged, because mounting recovers it. Disks that are not named are found by their labels:
/// among all block devices, or in the same directory if PMEM is an image file.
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
        let devices = Devices::claim(pmem, disks, access, !self.preen)?;
        let mut narrator = Narrator {
            pmem,
            progress: Progress::new("Checking"),
            repairs: 0,
        };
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

        let mut checker = devices.checker()?;
        let report = match access {
            Access::Write if self.yes => checker.repair(Consent::Anything, &mut narrator),
            Access::Write => checker.repair(Consent::Lossless, &mut narrator),
            _ => checker.check(&mut narrator),
        };
        checker.pm().sync().about(pmem)?;
        let report = report.about(pmem)?;
        for problem in report.problems() {
            let note = problem.is_harmless().then_some("the next mount mends it");
            narrator.tell(&report, problem, note);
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

/// Says what is found and done. A repair must not stop because nobody listens, so it never fails.
struct Narrator<'a> {
    pmem: &'a Path,
    progress: Progress,
    repairs: u64,
}

impl Narrator<'_> {
    fn tell(&mut self, report: &Report<Offline>, problem: &Problem, outcome: Option<&str>) {
        let mut paths = Vec::new();
        report.for_each_path(problem, |path| paths.push(Escaped(path).to_string()));
        let subject = if paths.is_empty() {
            String::new()
        } else {
            paths.join(" and ") + ": "
        };
        let outcome = outcome.map(|it| format!("; {it}")).unwrap_or_default();
        self.say(format_args!("{subject}{problem}{outcome}"));
    }

    fn conclude(&mut self, verdict: impl fmt::Display) {
        self.say(format!("{}: {verdict}", shown(self.pmem)));
    }

    fn say(&mut self, line: impl fmt::Display) {
        self.progress.hide();
        let _ = writeln!(io::stdout(), "{line}");
    }
}

impl Observer<Offline> for Narrator<'_> {
    fn progress(&mut self, done: u64, total: u64) {
        self.progress.update(done, total);
    }

    fn repairing(&mut self, report: &Report<Offline>, problem: &Problem) {
        self.repairs += 1;
        self.tell(report, problem, Some(problem.remedy()));
    }
}
