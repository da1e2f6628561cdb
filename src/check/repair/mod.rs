// SPDX-License-Identifier: GPL-2.0

//! Repair: check, mend the most basic kind of problem found, and check again.
//!
//! So each step may rely on all that earlier stages mend, and none keeps a report up to date. Each
//! commits as any other change does, and the next check starts from the media alone, so repair can
//! be interrupted anywhere.

mod data;
mod names;
mod room;

use super::{blocks::Claim, Loss, Observer, Problem, Report};
use crate::Checker;
use tpfs_engine::{
    format::{seal, Addr, Ino, InodeState, Layout, Tenant, BLOCKS_PER_MAP_WORD, BLOCK_SIZE, IDLE},
    seam::{Fence, Platform},
    Error, RawInode, Result,
};

/// A stage needs a second pass only where damage hid more damage. This bounds a repair that gets
/// nowhere, as on media that does not keep what is written.
const MAX_PASSES: usize = 64;

/// What a repair may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Consent {
    /// Stop at the first check that finds anything lost.
    Lossless,
    /// Give up what is beyond saving.
    Anything,
}

/// The order of repair.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    MissingDisks,
    BadPm,
    FixedAreas,
    EvidentStates,
    /// Only once every directory that can be read has spoken for its inodes.
    UnknownStates,
    Logs,
    Sharing,
    Orphans,
    Root,
    Names,
    Adoption,
    Attributes,
}

impl Problem {
    fn stage(&self) -> Stage {
        match self {
            Self::MissingDisk { .. } => Stage::MissingDisks,
            Self::BadPm(_) => Stage::BadPm,
            Self::Superblock { .. }
            | Self::Transaction(_)
            | Self::Journal
            | Self::MapWord(_)
            | Self::InodePage { .. }
            | Self::SavedSpace => Stage::FixedAreas,
            Self::State {
                evident: Some(_), ..
            }
            | Self::Twin { .. } => Stage::EvidentStates,
            Self::State { .. } => Stage::UnknownStates,
            Self::Inode { .. } | Self::Hoard { .. } => Stage::Logs,
            Self::Shared { .. } => Stage::Sharing,
            Self::WantedOrphan(_) => Stage::Orphans,
            Self::Root => Stage::Root,
            Self::Name { .. } => Stage::Names,
            Self::Unreachable(_) => Stage::Adoption,
            Self::LinkCount { .. } | Self::Parent { .. } => Stage::Attributes,
        }
    }
}

impl<P: Platform> Checker<P> {
    /// Repairs what `consent` allows, and returns the last check. A sound volume is not written.
    ///
    /// Nor is one that lacks a disk which holds anything. The volume is left as if it had crashed.
    pub fn repair(&mut self, consent: Consent, observer: &mut impl Observer<P>) -> Result<Report<P>>
    where
        Self: Sync,
        Report<P>: Send + Sync,
    {
        let mut is_cramped = false;
        for _ in 0..MAX_PASSES {
            let report = self.check(observer)?;
            let is_refused = |problem: &Problem| match problem {
                Problem::MissingDisk {
                    is_empty: false, ..
                } => true,
                _ => consent == Consent::Lossless && problem.is_lossy(),
            };
            let refused = report.problems.iter().any(is_refused);
            let stage = report.problems.iter().map(Problem::stage).min();
            let Some(stage) = stage.filter(|_| !refused) else {
                return Ok(report);
            };
            let outcome = match is_cramped {
                true => self.make_room(&report, consent, observer),
                false => self.mend_stage(stage, &report, observer),
            };
            self.store.halt();
            is_cramped = outcome == Err(Error::PmFull) && !is_cramped;
            if !is_cramped {
                outcome?;
            }
        }
        self.check(observer)
    }

    /// Opens the volume for writing, with nothing free that the report has a use for, save by a
    /// `forfeited` claim.
    pub(crate) fn prepare(&self, report: &Report<P>, forfeited: Option<Claim>) -> Result {
        self.store.start_repairing()?;
        self.store.free_everything();
        let mut reached = Addr::pm(0);
        let kept = report.claims.iter().filter(|&&it| Some(it) != forfeited);
        for run in kept.map(|claim| claim.run) {
            let overlap = reached.bits().saturating_sub(run.addr.bits());
            // This fails only for blocks of the journal, which were never free.
            let _ = self.store.claim(run.skip(overlap.min(run.len)));
            reached = reached.max(run.end());
        }
        for &(page, mask) in report.free_inodes.iter() {
            self.store.inodes().add_free(page, mask)?;
        }
        Ok(())
    }

    fn mend_stage(
        &mut self,
        stage: Stage,
        report: &Report<P>,
        observer: &mut impl Observer<P>,
    ) -> Result {
        self.prepare(report, None)?;
        let mut open = OpenInode(None);
        let mut disputes = P::Vec::default();
        if stage == Stage::Logs {
            data::list_disputes(report, &mut disputes)?;
        }
        let mut previous = None;
        for problem in report.problems.iter().filter(|it| it.stage() == stage) {
            let is_first = previous.is_none();
            // Every name in an omitted page blames it.
            if previous.replace(problem) == Some(problem) {
                continue;
            }
            if !observer.trusts_devices() {
                return Err(Error::Io);
            }
            observer.repairing(report, problem);
            match self.mend(problem, report, &mut open, &disputes) {
                // The next pass frees the logs that this one has replaced.
                Err(Error::PmFull) if !is_first => break,
                outcome => outcome?,
            }
        }
        Ok(())
    }

    fn mend(
        &mut self,
        problem: &Problem,
        report: &Report<P>,
        open: &mut OpenInode<P>,
        disputes: &[data::Dispute],
    ) -> Result {
        match *problem {
            Problem::MissingDisk { device, .. } => {
                self.store.close_disk(device);
                self.store.remove_disk(device)?;
                self.missing.remove(device);
            }
            Problem::State { ino, evident } => {
                self.set_state(ino, evident.unwrap_or(InodeState::Free))
            }
            Problem::Twin { place, .. } => {
                self.store.commit(&[Tenant::none(place).store_in(place)])
            }
            Problem::Inode {
                ino,
                loss: Loss::All,
                ..
            } => self.set_state(ino, InodeState::Free),
            Problem::Inode { ino, .. } => self.rewrite_inode(report, ino, disputes)?,
            Problem::Shared { run, keeper, loser } => {
                self.separate(report, open, run, keeper, loser)?
            }
            Problem::WantedOrphan(ino) => self.set_state(ino, InodeState::Live),
            Problem::Root => self.replace_root()?,
            Problem::Name { dir, cookie, .. } => self.remove_name(open.get(self, dir)?, cookie)?,
            Problem::Unreachable(ino) => self.adopt(report, open, ino)?,
            Problem::LinkCount { ino, found, .. } => {
                self.edit_attr(open.get(self, ino)?, |attr| attr.links = found)?
            }
            Problem::Parent { ino, found, .. } => {
                self.edit_attr(open.get(self, ino)?, |attr| attr.parent = found)?
            }
            _ => self.mend_fixed_area(problem),
        }
        Ok(())
    }

    fn mend_fixed_area(&self, problem: &Problem) {
        let store = |offset, payload| self.store.io().write_word(offset, seal(offset, payload));
        match *problem {
            Problem::BadPm(block) => self.clear_block(block),
            // If it was in mid-flight, the later stages see to what it left half done.
            Problem::Transaction(index) => store(Layout::transaction_offset(index), IDLE),
            Problem::Journal => {
                let superblock = self.store.journal().superblock().encode();
                self.store.io().write(
                    self.store.layout().journal_superblock * BLOCK_SIZE,
                    &superblock,
                );
                self.damaged_journal_headers()
                    .for_each(|offset| store(offset, 0));
            }
            Problem::MapWord(index) => {
                store(Layout::map_word_offset(index), self.rebuild_map_word(index))
            }
            Problem::InodePage { page, .. } => {
                let index = page / BLOCKS_PER_MAP_WORD;
                let (offset, bit) = (
                    Layout::map_word_offset(index),
                    1 << (page % BLOCKS_PER_MAP_WORD),
                );
                let others = self.store.read_sealed(offset).unwrap_or(0) & !bit;
                store(offset, others | self.rebuild_map_word(index));
            }
            // Preparing has rewritten both superblocks, without the saved space.
            _ => {}
        }
        self.store.io().fence(Fence::Mark);
    }

    fn set_state(&self, ino: Ino, life: InodeState) {
        self.store
            .commit(&[self.store.inodes().state_store(ino, life)]);
    }
}

/// The inode that was changed last. Problems come in runs, and its log may be long.
struct OpenInode<P: Platform>(Option<RawInode<P>>);

impl<P: Platform> OpenInode<P> {
    fn get(&mut self, checker: &Checker<P>, ino: Ino) -> Result<&RawInode<P>> {
        let inode = match self.0.take().filter(|it| it.ino() == ino) {
            Some(inode) => inode,
            None => RawInode::replay(&checker.store, ino, InodeState::Live)?,
        };
        Ok(self.0.insert(inode))
    }
}
