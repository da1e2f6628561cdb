// SPDX-License-Identifier: GPL-2.0

//! The checker, for fsck and the crash simulator.
//!
//! It reads each log once, by the same replay as a mount, and keeps three tables: the inodes, the
//! names, and who claims which blocks. Every cross-check is a pass over those. It trusts neither
//! the saved free space nor the allocators, so it judges them too.

mod areas;
mod blocks;
mod problem;
mod remains;
mod repair;
mod report;
mod salvage;
mod survey;
mod tree;

pub use problem::{Loss, NameFault, Owner, Problem};
pub use repair::Consent;
pub use report::Report;

use crate::{seam::Platform, Result, Volume};

/// Follows a check or a repair. `()` is an observer that ignores it.
pub trait Observer<P: Platform> {
    /// A pass over the inodes has come so far.
    fn progress(&mut self, _done: u64, _total: u64) {}

    /// A problem is about to be repaired.
    fn repairing(&mut self, _report: &Report<P>, _problem: &Problem) {}
}

impl<P: Platform> Observer<P> for () {}

impl<P: Platform> Volume<P> {
    /// Checks all metadata, writing nothing. It fails only for lack of memory.
    ///
    /// The volume need not be recovered, and must not be open for writing. It is judged as a mount
    /// would find it, so what a crash leaves behind is no damage.
    pub fn check(&mut self, observer: &mut impl Observer<P>) -> Result<Report<P>> {
        let mut report = Report::new(self.root);
        self.check_superblocks(&mut report)?;
        self.check_transactions(&mut report)?;
        self.check_journal(&mut report)?;
        self.survey(&mut report, observer)?;
        report.check_sharing()?;
        self.check_tree(&mut report)?;
        self.check_saved_space(&mut report)?;
        Ok(report)
    }
}

/// Separates a lack of memory, which ends the check, from damage, which is its subject.
fn unless_out_of_memory<T>(outcome: Result<T>) -> Result<Result<T>> {
    match outcome {
        Err(crate::Error::NoMemory) => Err(crate::Error::NoMemory),
        other => Ok(other),
    }
}
