// SPDX-License-Identifier: GPL-2.0

//! Write migration: the coldest data leaves a tier that is over its threshold.

use super::{
    batch::Batch,
    lanes::{payer_of, Route},
    logs::LOG_REST_SECONDS,
    temperature::List,
    Hosted, InodeRef, Tiering,
};
use crate::{
    atomic::Relaxed,
    format::{Device, Tier, BLOCK_SIZE, HUGE_BLOCKS},
    fs::file::ALL_BLOCKS,
    map::Filter,
    seam::{Host, Migration, Payer, Vector},
    Counter, Error, Result, Tunable,
};

/// The most files that one step looks at.
const FILES_PER_STEP: usize = 2048;

/// What became of a file that was taken off a list.
enum Verdict {
    /// It is off the list, or in the batch.
    Handled,
    /// It goes back with this key.
    Later(u32),
    /// It goes back once the step is over.
    Busy,
}

impl<P: Hosted> Tiering<P> {
    /// The most blocks in a batch from `tier`. A small one gives up no more than an eighth at once.
    pub(super) fn group_blocks(&self, tier: Tier) -> u64 {
        let capacity = match tier {
            0 => self.store.space().capacity(Device::PM),
            _ => self.store.space().capacity_in(&(tier..=tier)),
        };
        self.group_size().min(capacity / 8)
    }

    /// How many more blocks must leave `tier` for it to be within its threshold.
    fn excess(&self, tier: Tier) -> u64 {
        let space = self.store.space();
        if tier == 0 {
            return self
                .levels()
                .pm_target_free()
                .saturating_sub(space.pm_free_estimate());
        }
        let capacity = space.capacity_in(&(tier..=tier));
        let used = capacity.saturating_sub(space.free_in(&(tier..=tier)));
        used.saturating_sub(capacity * self.store.tunables().get(Tunable::TierUtilization) / 100)
    }

    /// Whether `tier` is over its threshold even after the batches under way.
    pub(super) fn is_over_threshold(&self, tier: Tier) -> bool {
        self.needs_more_than(tier, self.movers.leaving(tier).load(Relaxed))
    }

    /// Whether more must leave `tier` than the blocks that are `leaving`. Those of a payer who is
    /// throttled may be long about it, so nobody counts on them once PM is short.
    fn needs_more_than(&self, tier: Tier, leaving: u64) -> bool {
        self.excess(tier) > leaving || (tier == 0 && self.is_short_among_payers())
    }

    fn is_short_among_payers(&self) -> bool {
        self.lanes.has_payers() && self.is_pm_urgent()
    }

    /// Demotes one group from `tier`, unless other movers have taken on enough already.
    fn demote_group(&self, tier: Tier) -> Result<bool> {
        let (leaving, group) = (self.movers.leaving(tier), self.group_blocks(tier));
        // Taking a share and seeing the others' are one step, so two cannot take the same excess.
        let others = leaving.fetch_add(group, Relaxed);
        let demoted = match self.needs_more_than(tier, others) {
            true => self.demote(tier, group),
            false => Ok(false),
        };
        leaving.fetch_sub(group, Relaxed);
        demoted
    }

    /// Frees some PM if it is over its threshold. Says whether that got anywhere.
    pub(super) fn relieve_pm(&self) -> Result<bool> {
        let is_triggered = self.excess(0) > 0;
        if !self.movers.was_triggered.swap(is_triggered, Relaxed) && is_triggered {
            self.store.stats().add(Counter::UtilizationTriggers, 1);
        }
        if !self.is_over_threshold(0) {
            return Ok(false);
        }
        if self.shelve_logs(self.store.stamp().saturating_sub(LOG_REST_SECONDS)) {
            return Ok(true);
        }
        if self.is_journal_making_room() {
            return Ok(false);
        }
        if self.demote_group(0)? {
            return Ok(true);
        }
        // The rest is for when no data can leave, not for when another mover is seeing to that.
        if !self.is_over_threshold(0) {
            return Ok(false);
        }
        // Settling gives back the PM that was set aside for it.
        if self.settle_step(0) || self.shelve_logs(u32::MAX) {
            return Ok(true);
        }
        // Data that is on its way out may be all that keeps more from leaving.
        let is_quiet = self.movers.leaving(0).load(Relaxed) == 0;
        Ok(is_quiet && (self.checkpoint_for_room() || self.demote_logs()?))
    }

    /// A tier of disks that is over its threshold, and has a slower one with room.
    pub(super) fn filling_tier(&self) -> Option<Tier> {
        let space = self.store.space();
        let mut tiers = space.open_disks().iter().map(|device| space.tier(device));
        tiers.find(|&tier| {
            self.is_over_threshold(tier) && space.free_in(&(tier + 1..=Tier::MAX)) > 0
        })
    }

    pub(super) fn relieve_disks(&self) -> Result<bool> {
        match self.filling_tier() {
            Some(tier) => self.demote_group(tier),
            None => Ok(false),
        }
    }

    /// Moves up to `limit` of the coldest blocks on `tier` to a slower one.
    fn demote(&self, tier: Tier, limit: u64) -> Result<bool> {
        let (list, slower) = (List::cold(tier), tier + 1..=Tier::MAX);
        let limit = limit.min(self.store.space().free_in(&slower));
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
        let (now, mut hottest) = (self.store.stamp(), u32::MAX);

        for _ in 0..FILES_PER_STEP {
            if batch.is_full() {
                break;
            }
            let Some((key, inode)) = self.pop_listed_up_to(list, hottest) else {
                break;
            };
            let ino = inode.ino();
            if !batch.admit(&inode, Route::From(tier)) {
                // The files of one who is throttled must not hide everyone else's for ever.
                let yields = self.is_short_among_payers() && payer_of(&inode) != Payer::default();
                busy.push((if yields { key.max(now) } else { key }, ino));
                match self.lanes.has_payers() {
                    true => continue,
                    false => break,
                }
            }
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
        if tier == 0 && batch.is_full() && self.is_over_threshold(0) {
            self.store.host().recruit_mover();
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
        let is_here = |device| self.store.space().tier(device) == tier;
        let is_superseded = inode.file().is_ok_and(|file| file.has_superseded(is_here));
        if is_superseded && self.sync(&inode).is_err() {
            return Verdict::Busy;
        }
        if inode.pin() == Some(tier) {
            return Verdict::Handled;
        }
        let Some(share) = self.share_on(&inode, tier) else {
            return Verdict::Handled;
        };
        let (next, now) = (
            self.temperature.first_key(List::cold(tier)),
            self.store.stamp(),
        );
        if share.average > key.max(next.map_or(now, |key| key.min(now))) {
            return Verdict::Later(share.average);
        }

        let age = now.saturating_sub(share.newest);
        let idle = u64::from(age) >= self.store.tunables().get(Tunable::IdleSeconds);
        // The next append to a growing file would only fetch its last block back.
        let growing = !idle && share.blocks > HUGE_BLOCKS / 2;
        // A log that keeps being demoted never has much in PM.
        let is_log = !idle && age <= 1 && inode.file().is_ok_and(|it| it.is_on_disk(0..1));
        let end = if growing || is_log {
            inode.size() / BLOCK_SIZE
        } else {
            ALL_BLOCKS.end
        };
        let warmest = if idle { u32::MAX } else { share.average };
        let cold = Filter::on(self.devices_in(tier)).up_to(warmest);
        let before = batch.blocks();
        match batch.add_admitted(inode, 0..end, cold) {
            Ok(_) if batch.blocks() > before => Verdict::Handled,
            _ => Verdict::Busy,
        }
    }
}
