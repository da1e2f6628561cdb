// SPDX-License-Identifier: GPL-2.0

//! The checker, for fsck and the crash simulator. The module does not link it.
//!
//! It reads each log once, by the same replay as a mount, and keeps three tables: the inodes, the
//! names, and who claims which blocks. Every cross-check is a pass over those. It trusts neither
//! the saved free space nor the allocators, so it judges them too. Every CPU takes a share of the
//! reading and the sorting.

#![forbid(unsafe_code)]

mod areas;
mod bad_pm;
mod blocks;
mod lost;
mod parallel;
mod problem;
mod remains;
mod repair;
mod report;
mod salvage;
mod saved_journal;
mod survey;
mod tree;

pub use lost::Casualty;
pub use problem::{Loss, NameFault, Owner, Problem};
pub use repair::Consent;
pub use report::Report;

use tpfs_engine::{
    format::{DeviceSet, Ino, Superblock},
    seam::Platform,
    store::Store,
    Error, Media, Result,
};

/// Follows a check or a repair. `()` is an observer that ignores it.
pub trait Observer<P: Platform> {
    /// A pass over the inodes has come so far.
    fn progress(&mut self, _done: u64, _total: u64) {}

    /// A problem is about to be repaired.
    fn repairing(&mut self, _report: &Report<P>, _problem: &Problem) {}

    /// Whether every read that has failed is known to have met a bad sector. If not, what looks
    /// like damage may be none, and the check or the repair ends with [`Error::Io`].
    fn trusts_devices(&self) -> bool {
        true
    }
}

impl<P: Platform> Observer<P> for () {}

/// Checks and repairs one volume, which nothing else may be using.
pub struct Checker<P: Platform> {
    store: Store<P>,
    missing: DeviceSet,
}

impl<P: Platform> Checker<P> {
    /// Sets a checker up, reading nothing.
    pub fn new(media: Media<P>, superblock: &Superblock) -> Result<Self> {
        Ok(Self {
            store: Store::new(media, superblock)?,
            missing: DeviceSet::default(),
        })
    }

    /// The volume's persistent memory.
    pub fn pm(&self) -> &P::Pm {
        &self.store.io().media().pm
    }

    /// Looks at the current superblock.
    pub fn with_superblock<T>(&self, look: impl FnOnce(&Superblock) -> T) -> T {
        self.store.with_superblock(look)
    }

    fn root(&self) -> Ino {
        self.with_superblock(|it| it.header.root)
    }

    /// Checks all metadata, writing nothing. It fails only for lack of memory or of trust.
    ///
    /// The volume is judged as a mount would find it, so what a crash leaves behind is no damage.
    pub fn check(&mut self, observer: &mut impl Observer<P>) -> Result<Report<P>>
    where
        Self: Sync,
        Report<P>: Send + Sync,
    {
        let mut report = Report::new(self.root());
        self.check_fixed_blocks(&mut report)?;
        self.check_superblocks(&mut report)?;
        self.check_transactions(&mut report)?;
        self.check_journal(&mut report)?;
        self.survey(&mut report, observer)?;
        parallel::sort_by_key(self.store.host(), &mut report.claims, |it| it.run.addr);
        report.check_sharing()?;
        self.check_tree(&mut report)?;
        self.check_saved_space(&mut report)?;
        self.check_disks(&mut report)?;
        if !observer.trusts_devices() {
            return Err(Error::Io);
        }
        Ok(report)
    }
}

/// Separates a lack of memory, which ends the check, from damage, which is its subject.
fn unless_out_of_memory<T>(outcome: Result<T>) -> Result<Result<T>> {
    match outcome {
        Err(Error::NoMemory) => Err(Error::NoMemory),
        other => Ok(other),
    }
}
