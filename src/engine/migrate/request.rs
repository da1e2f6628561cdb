// SPDX-License-Identifier: GPL-2.0

//! Migration on request. Each call does a bounded step, so that the caller can watch for signals.

use super::{Batch, Migration};
use crate::{
    file::{Draft, Entry, ALL_BLOCKS},
    format::{Device, Ino, Size, Tier, BLOCK_SIZE, HUGE_BLOCKS},
    seam::{Host, Lock, Platform},
    space::{Priority, ANY_DISK_TIER},
    Error, Inode, Result, Tunable, Volume,
};
use core::ops::{Range, RangeInclusive};

/// How often a step tries again for blocks that a mover has, or that keep changing.
const RETRIES: u32 = 100;

impl<P: Platform> Volume<P> {
    /// Moves some of a file's data from `block` on to `tier`. Returns the block at which to go on,
    /// or nothing once all has been there. Data that is written meanwhile goes where it would.
    pub fn migrate(&self, inode: &Inode<P>, block: u64, tier: Tier) -> Result<Option<u64>> {
        self.check_writable()?;
        let file = inode.file()?;
        if !self.has_tier(tier) {
            return Err(Error::Invalid);
        }
        self.sync(inode)?;
        let is_elsewhere = |entry: &Entry| self.space.tier(entry.extent.addr.device()) != tier;
        let Some(first) = file.homes(block..ALL_BLOCKS.end).find(is_elsewhere) else {
            return Ok(None);
        };
        let start = first.extent.start;
        if tier > 0 {
            return self.move_to_disk(inode.ino(), start, is_elsewhere, tier..=tier);
        }
        // Above the highest threshold, the movers would take back what this brings.
        let most = self.tunables.get(Tunable::MaxUtilization);
        if inode.blocks() > self.space.capacity(Device::PM) - self.pm_free_at(most) {
            return Err(Error::NoSpace);
        }
        let blocks = start
            ..(start + 1)
                .next_multiple_of(HUGE_BLOCKS)
                .min(ALL_BLOCKS.end);
        self.with_room(|| self.promote(inode, blocks.clone(), Migration::Requested))?;
        Ok(Some(blocks.end))
    }

    /// Moves one batch of a file's `wanted` extents, from `start` on, to one of `tiers`.
    fn move_to_disk(
        &self,
        ino: Ino,
        start: u64,
        wanted: impl Fn(&Entry) -> bool,
        tiers: RangeInclusive<Tier>,
    ) -> Result<Option<u64>> {
        for _ in 0..RETRIES {
            let mut batch = self.requested_batch();
            match batch.add(self.host.inode(self, ino)?, start..ALL_BLOCKS.end, &wanted) {
                Err(Error::Busy) => drop(self.await_movers()?),
                Err(error) => return Err(error),
                Ok(next) => {
                    let picked = batch.blocks();
                    let moved = batch.move_to(tiers.clone())?;
                    let ran_out = moved < picked && self.space.free_in(&tiers) == 0;
                    return if ran_out {
                        Err(Error::NoSpace)
                    } else {
                        Ok(next)
                    };
                }
            }
        }
        Err(Error::Busy)
    }

    fn requested_batch(&self) -> Batch<'_, P> {
        Batch::new(
            self,
            Migration::Requested,
            self.tunables.get(Tunable::GroupSize) / BLOCK_SIZE,
        )
    }

    /// Copies what is on disk in `blocks` to PM, under their lock. Returns how many that is.
    pub(super) fn promote(
        &self,
        inode: &Inode<P>,
        blocks: Range<u64>,
        kind: Migration,
    ) -> Result<u64> {
        let locked = self.lock_settled(inode, inode.file()?, blocks.clone())?;
        let mut draft = Draft::new(self, inode, Priority::Data, self.stamp())?;
        let moved = draft.promote(blocks.clone(), kind == Migration::Requested)?;
        if moved > 0 {
            draft.commit(Size::AtLeast(0), None)?;
            crate::seam::Cache::discard(inode.cache(), blocks);
        }
        drop((draft, locked));
        self.note_migration(inode, moved, 0, kind);
        self.review_log(inode);
        Ok(moved)
    }

    /// Moves some of what the inodes from `ino` on have on `device` elsewhere. Returns the inode at
    /// which to go on, or nothing after the last. Blocks in use may need another pass.
    pub fn evacuate(&self, device: Device, mut ino: Ino) -> Result<Option<Ino>> {
        self.check_writable()?;
        if !self.space.disks().contains(device) || self.space.open_disks().contains(device) {
            return Err(Error::Invalid);
        }
        let is_there = |entry: &Entry| entry.extent.addr.device() == device;
        let mut batch = self.requested_batch();
        let mut next = None;
        for _ in 0..RETRIES {
            next = self.next_inode(ino)?;
            let Some(found) = next.filter(|_| !batch.is_full()) else {
                break;
            };
            (ino, next) = (found + 1, Some(found + 1));
            let inode = match self.host.inode(self, found) {
                Err(Error::Stale) => continue,
                inode => inode?,
            };
            let spill = inode.state.meta.lock().spill();
            if spill.is_some_and(|run| run.addr.device() == device) {
                self.relocate_log(&inode)?;
            }
            self.sync(&inode)?;
            let Some(first) = inode
                .file()
                .ok()
                .and_then(|it| it.homes(ALL_BLOCKS).find(is_there))
            else {
                continue;
            };
            let start = first.extent.start;
            let unfinished = if self.space.has_open_disks() {
                match batch.add(inode, start..ALL_BLOCKS.end, is_there) {
                    Err(Error::Busy) => false,
                    added => added?.is_some(),
                }
            } else {
                let blocks = start..(start + HUGE_BLOCKS).min(ALL_BLOCKS.end);
                self.with_room(|| self.promote(&inode, blocks.clone(), Migration::Requested))? > 0
            };
            if unfinished {
                (ino, next) = (found, Some(found));
            }
        }
        batch.move_to(ANY_DISK_TIER)?;
        Ok(next)
    }
}
