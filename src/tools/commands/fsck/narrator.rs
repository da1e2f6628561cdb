// SPDX-License-Identifier: GPL-2.0

//! Says what is found and done. A repair must not stop because nobody listens, so that never fails.

use crate::{
    terminal::Progress,
    text::{shown, About, Escaped, Size},
};
use anyhow::Result;
use std::{
    fmt,
    io::{self, Write},
    path::Path,
};
use tpfs_check::{Checker, Observer, Problem, Report};
use tpfs_engine::format::Device;
use tpfs_host::{Fuse, Offline};

pub struct Narrator<'a> {
    pmem: &'a Path,
    progress: Progress,
    fuse: Fuse,
    pub repairs: u64,
}

impl<'a> Narrator<'a> {
    pub fn new(pmem: &'a Path, checker: &Checker<Offline>) -> Self {
        Self {
            pmem,
            progress: Progress::new("Checking"),
            fuse: checker.pm().fuse().clone(),
            repairs: 0,
        }
    }

    /// Makes a step of `checker` durable. A device's failure explains more than its `outcome`.
    pub fn finish<T>(
        &self,
        checker: &Checker<Offline>,
        outcome: tpfs_engine::Result<T>,
    ) -> Result<T> {
        checker.pm().sync().about(self.pmem)?;
        outcome.about(self.pmem)
    }

    pub fn tell(&mut self, report: &Report<Offline>, problem: &Problem, outcome: Option<&str>) {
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

    /// Says a line for each file that loses something with `device`, and returns how many do.
    pub fn list_casualties(
        &mut self,
        checker: &Checker<Offline>,
        report: &Report<Offline>,
        device: Device,
    ) -> Result<u64> {
        let casualties = checker.casualties(report, device).about(self.pmem)?;
        let (index, count) = (device.index(), casualties.len() as u64);
        let mut lines = Vec::new();
        for (ino, casualty) in casualties {
            let path = match report.path_of(ino) {
                Some(path) => Escaped(&path).to_string(),
                None => format!("inode {ino}"),
            };
            lines.push(match casualty.log {
                true => format!("{path}: its log was on disk {index}"),
                false => format!("{path}: had {} on disk {index}", Size(casualty.bytes)),
            });
        }
        lines.sort_unstable();
        lines.iter().for_each(|line| self.say(line));
        Ok(count)
    }

    pub fn conclude(&mut self, verdict: impl fmt::Display) {
        self.say(format!("{}: {verdict}", shown(self.pmem)));
    }

    pub fn say(&mut self, line: impl fmt::Display) {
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

    fn trusts_devices(&self) -> bool {
        self.fuse.check().is_ok()
    }
}
