// SPDX-License-Identifier: GPL-2.0

//! Write migration: the coldest data leaves a tier that is over its threshold.

use super::{batch::InodeRef, Batch, Migration, MoverState};
use crate::{
    atomic::Relaxed,
    file::ALL_BLOCKS,
    format::{Device, Tier, BLOCK_SIZE, HUGE_BLOCKS},
    policy::{List, Survey},
    seam::{Host, Platform, Vector},
    space::ANY_DISK_TIER,
    volume::stamp_of,
    Counter, Error, Inode, Result, Tunable, Volume,
};

/// The most files that one step looks at.
const FILES_PER_STEP: usize = 2048;

/// The most logs that one step moves to disk.
const LOGS_PER_STEP: usize = 64;

/// While there is data to demote, a log is tidied only this long after it outgrew its inode.
const LOG_REST_SECONDS: u32 = 2;

/// What became of a file that was taken off a list.
enum Verdict {
    /// It is off the list, or in the batch.
    Handled,
    /// It goes back with this key.
    Later(u32),
    /// It goes back once the step is over.
    Busy,
}

impl<P: Platform> Volume<P> {
    /// The most blocks in a batch. A small PM gives up no more than an eighth at once.
    pub(super) fn group_blocks(&self) -> u64 {
        let group = self.tunables.get(Tunable::GroupSize) / BLOCK_SIZE;
        group.min(self.space.capacity(Device::PM) / 8)
    }

    /// Frees some PM if it is over its threshold. Says whether that got anywhere.
    pub(super) fn relieve_pm(&self) -> Result<bool> {
        if !self.is_pm_over_threshold() {
            return Ok(false);
        }
        if self.mover_state() == MoverState::Idle {
            self.stats.add(Counter::UtilizationTriggers, 1);
        }
        if self.tidy_logs(self.stamp().saturating_sub(LOG_REST_SECONDS)) {
            return Ok(true);
        }
        let limit = self.group_blocks();
        self.movers.leaving_pm.fetch_add(limit, Relaxed);
        let demoted = self.demote(0, limit);
        self.movers.leaving_pm.fetch_sub(limit, Relaxed);
        Ok(demoted? || self.settle_oldest() || self.tidy_logs(u32::MAX) || self.demote_logs()?)
    }

    /// Commits one file's cached writes, to get back the PM set aside for them. Says whether
    /// there was such a file.
    fn settle_oldest(&self) -> bool {
        // A failure is for the file's next fsync to report.
        self.pop_listed(List::UNSYNCED)
            .map(|(_, inode)| self.sync(&inode))
            .is_some()
    }

    /// A tier of disks that is over its threshold, and has a slower one with room.
    pub(super) fn filling_tier(&self) -> Option<Tier> {
        let space = &self.space;
        let is_filling = |&tier: &Tier| {
            let tiers = tier..=tier;
            let capacity: u64 = space
                .open_in(&tiers)
                .map(|device| space.capacity(device))
                .sum();
            let used = capacity.saturating_sub(space.free_in(&tiers));
            used * 100 > capacity * self.tunables.get(Tunable::TierUtilization)
                && space.free_in(&(tier + 1..=Tier::MAX)) > 0
        };
        space
            .open_disks()
            .iter()
            .map(|device| space.tier(device))
            .find(is_filling)
    }

    pub(super) fn relieve_disks(&self) -> Result<bool> {
        let group = self.tunables.get(Tunable::GroupSize) / BLOCK_SIZE;
        self.filling_tier()
            .map_or(Ok(false), |tier| self.demote(tier, group))
    }

    /// Moves up to `limit` of the coldest blocks on `tier` to a slower one.
    fn demote(&self, tier: Tier, limit: u64) -> Result<bool> {
        let (list, slower) = (List::cold(tier), tier + 1..=Tier::MAX);
        let limit = limit.min(self.space.free_in(&slower));
        if limit == 0 {
            return Ok(false);
        }
        let kind = if tier == 0 {
            Migration::Basic
        } else {
            Migration::Tier
        };
        let mut batch = Batch::new(self, kind, limit);
        let (mut busy, mut progress) = (P::Vec::default(), false);
        let (now, mut hottest) = (self.stamp(), u32::MAX);

        for _ in 0..FILES_PER_STEP {
            let next = self.temperature.first(list);
            let wanted = !batch.is_full() && next.is_some_and(|(key, _)| key <= hottest);
            let Some((key, inode)) = wanted.then(|| self.pop_listed(list)).flatten() else {
                break;
            };
            let ino = inode.ino();
            match self.consider(&mut batch, inode, tier, key) {
                // What is being rewritten leaves for want of anything colder, not to fill a batch.
                Verdict::Handled if key <= now && batch.blocks() > 0 => hottest = now,
                Verdict::Handled => {}
                Verdict::Later(key) => {
                    self.temperature.enlist(list, key, ino);
                    progress = true;
                }
                Verdict::Busy => {
                    // Letting go of the file may have listed it again, ahead of all the others.
                    self.temperature.withdraw(list, ino);
                    // A key that fell would be raised again, and that counts as progress.
                    busy.push((key.max(now), ino));
                }
            }
            P::relax();
        }
        busy.iter()
            .for_each(|&(key, ino)| self.temperature.enlist(list, key, ino));
        // With two batches under way, the disk has one to write while the other is committed.
        if tier == 0 && batch.is_full() && self.is_pm_over_threshold() {
            self.host.recruit_mover();
        }
        match batch.move_to(slower) {
            Err(Error::NoSpace) => Ok(progress),
            moved => Ok(moved? > 0 || progress),
        }
    }

    /// Adds the cold part of a file to the batch, unless the file has warmed since it was listed.
    fn consider<'a>(
        &'a self,
        batch: &mut Batch<'a, P>,
        inode: InodeRef<'a, P>,
        tier: Tier,
        key: u32,
    ) -> Verdict {
        // Blocks that cached data has replaced are freed by committing it, not by moving them.
        if inode.has_unsynced_data() && self.sync(&inode).is_err() {
            return Verdict::Busy;
        }
        let stamp = self.write_stamp_on(&inode, tier);
        let file = inode.file().ok().filter(|_| inode.pin() != Some(tier));
        let Some(survey) = file.and_then(|file| Survey::of(file, stamp)) else {
            return Verdict::Handled;
        };
        let (next, now) = (self.temperature.first(List::cold(tier)), self.stamp());
        if survey.average > key.max(next.map_or(now, |(key, _)| key.min(now))) {
            return Verdict::Later(survey.average);
        }

        let age = now.saturating_sub(survey.newest);
        let idle = u64::from(age) >= self.tunables.get(Tunable::IdleSeconds);
        // The next append to a growing file would only fetch its last block back.
        let growing = !idle && survey.blocks > HUGE_BLOCKS / 2;
        let end = if growing {
            inode.size() / BLOCK_SIZE
        } else {
            ALL_BLOCKS.end
        };
        let is_cold = |stamp| idle || stamp <= survey.average;
        let before = batch.blocks();
        match batch.add(inode, 0..end, |entry| stamp(entry).is_some_and(is_cold)) {
            Ok(_) if batch.blocks() > before => Verdict::Handled,
            _ => Verdict::Busy,
        }
    }

    /// Tidies logs that outgrew their inodes no later than `cutoff`. Says whether there were any.
    fn tidy_logs(&self, cutoff: u32) -> bool {
        let is_due = || {
            self.temperature
                .first(List::UNTIDY)
                .is_some_and(|(key, _)| key <= cutoff)
        };
        let due = core::iter::from_fn(|| is_due().then(|| self.pop_listed(List::UNTIDY))?);
        due.take(FILES_PER_STEP / 8)
            .map(|(_, inode)| self.shelve_log(&inode))
            .count()
            > 0
    }

    /// Tidies a log, and lists it as one that could move to disk if it still has pages.
    pub(super) fn shelve_log(&self, inode: &Inode<P>) {
        // A log that cannot be tidied is still whole.
        let _ = self.tidy_log(inode);
        if inode.log.pages() > 0 {
            self.temperature
                .enlist(List::LOGS, stamp_of(inode.state.mtime()), inode.ino());
        }
    }

    /// Moves the coldest logs to disk, if PM is nearly full and has no data left to give.
    fn demote_logs(&self) -> Result<bool> {
        let (mut freed, mut kept) = (0, P::Vec::default());
        let mut outcome = Ok(());
        while outcome.is_ok() && kept.len() + freed < LOGS_PER_STEP {
            let wanted = self.is_pm_tight() && self.space.free_in(&ANY_DISK_TIER) > 0;
            let Some((_, inode)) = wanted.then(|| self.pop_listed(List::LOGS)).flatten() else {
                break;
            };
            match self.demote_log(&inode) {
                Ok(1..) => freed += 1,
                Err(Error::Io) => outcome = Err(Error::Io),
                _ => {}
            }
            if inode.log.pages() > 0 {
                kept.push(inode.ino());
            }
        }
        kept.iter()
            .for_each(|&ino| self.temperature.enlist(List::LOGS, self.stamp(), ino));
        outcome.map(|()| freed > 0)
    }
}
