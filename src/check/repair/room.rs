// SPDX-License-Identifier: GPL-2.0

//! Finds PM for a repair that has run out of it.

use super::{data::list_disputes, Consent, OpenInode};
use crate::{blocks::Claim, Checker, Observer, Owner, Problem, Report};
use std::ops::Range;
use tpfs_engine::{
    format::{Addr, Device, Extent, Ino, Run},
    seam::{Platform, Vector},
    store::{Priority, ANY_DISK_TIER},
    Error, Result,
};

/// One pass moves at most one in so many blocks of PM to the disks.
const MOVED_SHARE: u64 = 16;

/// An extent of a file in PM, outside the journal.
struct PmData {
    claim: Claim,
    ino: Ino,
    blocks: Range<u64>,
    /// Whether something else claims any of it, or the file's log is damaged.
    is_doubtful: bool,
}

impl Problem {
    fn concerns_log_of(&self, file: Ino) -> bool {
        match *self {
            Self::Inode { ino, .. } => ino == file,
            Self::Shared { keeper, loser, .. } => [keeper.ino(), loser.ino()].contains(&Some(file)),
            _ => false,
        }
    }
}

impl<P: Platform> Checker<P> {
    /// Frees some PM for the next pass, or fails with [`Error::PmFull`].
    pub(super) fn make_room(
        &self,
        report: &Report<P>,
        consent: Consent,
        observer: &mut impl Observer<P>,
    ) -> Result {
        self.prepare(report, None)?;
        // Users cannot take so much of the reserve. A false extent can.
        let is_overdrawn = self.store.space().check_pm_room(0, Priority::Trim).is_err();
        if self.move_data_to_disks(report, consent)? > 0 {
            return Ok(());
        }
        let doubtful = self.pm_data(report).filter(|it| it.is_doubtful);
        match doubtful.max_by_key(|it| it.claim.run.len) {
            Some(data) if is_overdrawn && consent == Consent::Anything => {
                self.forfeit(report, data, observer)
            }
            _ => Err(Error::PmFull),
        }
    }

    /// Makes a hole of the whole extent. The file's new log may take its blocks.
    fn forfeit(&self, report: &Report<P>, data: PmData, observer: &mut impl Observer<P>) -> Result {
        let (ino, hole) = (data.ino, Extent::hole(data.blocks));
        // The next check may no longer find these.
        for problem in report.problems.iter().filter(|it| it.concerns_log_of(ino)) {
            observer.repairing(report, problem);
        }
        let (start, len) = (hole.start, hole.len);
        observer.repairing(report, &Problem::Hoard { ino, start, len });

        let mut holes = P::Vec::copy_of(&[(ino, hole)]);
        if !report.is_whole(ino) {
            list_disputes(report, &mut holes)?;
        }
        self.prepare(report, Some(data.claim))?;
        self.rewrite_inode(report, ino, &holes)
    }

    /// Returns how many blocks have moved.
    fn move_data_to_disks(&self, report: &Report<P>, consent: Consent) -> Result<u64> {
        let goal = self.store.space().capacity(Device::PM) / MOVED_SHARE;
        let (mut open, mut moved) = (OpenInode(None), 0);
        let can_move = |data: &PmData| !data.is_doubtful && !self.store.io().is_bad(data.claim.run);
        for PmData {
            ino, mut blocks, ..
        } in self.pm_data(report).filter(can_move)
        {
            while !blocks.is_empty()
                && moved < goal
                && self.store.space().free_in(&ANY_DISK_TIER) > 0
            {
                let inode = open.get(self, ino)?;
                let copy = self.copy_start_of(inode, blocks.clone())?;
                match self.map(inode, copy) {
                    // Another file's log may have a slot to spare.
                    Err(Error::PmFull) if consent == Consent::Lossless => break,
                    // The log takes a block that has been copied. A crash here would spoil it.
                    Err(Error::PmFull) => {
                        let addr = inode.home(copy.start)?.addr_of(copy.start);
                        self.store.release(Run { addr, len: 1 });
                        self.map(inode, copy)?;
                    }
                    outcome => outcome?,
                }
                (blocks.start, moved) = (copy.end(), moved + copy.len);
            }
        }
        Ok(moved)
    }

    fn pm_data<'a>(&'a self, report: &'a Report<P>) -> impl Iterator<Item = PmData> + 'a {
        let mut reached = Addr::pm(0);
        let claims = report.claims.iter().enumerate();
        claims.filter_map(move |(index, &claim)| {
            let (run, next) = (claim.run, report.claims.get(index + 1));
            let is_disputed = reached > run.addr || next.is_some_and(|it| it.run.addr < run.end());
            reached = reached.max(run.end());
            let Owner::Data { ino, start } = claim.owner else {
                return None;
            };
            (run.addr.is_pm() && self.store.space().contains(run)).then_some(PmData {
                claim,
                ino,
                blocks: start..start + run.len,
                is_doubtful: is_disputed || !report.is_whole(ino),
            })
        })
    }
}
