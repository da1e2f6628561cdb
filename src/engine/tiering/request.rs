// SPDX-License-Identifier: GPL-2.0

//! Migration on request. Each call does a bounded step, so that the caller can watch for signals.

use super::{batch::Batch, Hosted, Tiering};
use crate::{
    format::{Device, Ino, Tier, HUGE_BLOCKS},
    fs::{file::ALL_BLOCKS, Inode},
    map::Entry,
    seam::Migration,
    store::ANY_DISK_TIER,
    Error, Result, Tunable,
};
use core::ops::{Range, RangeInclusive};

/// How often a step tries again for blocks that a mover has, or that keep changing.
const RETRIES: u32 = 100;

impl<P: Hosted> Tiering<P> {
    /// See [`crate::Volume::migrate`].
    pub(crate) fn migrate(&self, inode: &Inode<P>, block: u64, tier: Tier) -> Result<Option<u64>> {
        self.store.check_writable()?;
        let file = inode.file()?;
        if !self.store.space().has_tier(tier) {
            return Err(Error::Invalid);
        }
        self.sync(inode)?;
        let is_elsewhere =
            |entry: &Entry| self.store.space().tier(entry.extent.addr.device()) != tier;
        let Some(first) = file.homes(block..ALL_BLOCKS.end).find(is_elsewhere) else {
            return Ok(None);
        };
        let start = first.extent.start;
        if tier > 0 {
            return self.move_to_disk(inode.ino(), start, is_elsewhere, tier..=tier);
        }
        // Above the highest threshold, the movers would take back what this brings.
        let most = self.store.tunables().get(Tunable::MaxUtilization);
        if inode.blocks() > self.store.space().capacity(Device::PM) - self.levels().pm_free_at(most)
        {
            return Err(Error::NoSpace);
        }
        let end = (start + 1).next_multiple_of(HUGE_BLOCKS);
        let blocks = start..end.min(ALL_BLOCKS.end);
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
            match batch.add(self.inode(ino)?, start..ALL_BLOCKS.end, &wanted) {
                Err(Error::Busy) => drop(self.await_movers()?),
                Err(error) => return Err(error),
                Ok(next) => {
                    let picked = batch.blocks();
                    let moved = batch.move_to(tiers.clone())?;
                    if moved < picked && self.store.space().free_in(&tiers) == 0 {
                        return Err(Error::NoSpace);
                    }
                    return Ok(next);
                }
            }
        }
        Err(Error::Busy)
    }

    fn requested_batch(&self) -> Batch<'_, P> {
        Batch::new(self, Migration::Requested, self.group_size())
    }

    /// Copies what is on disk in `blocks` to PM, under their lock. Returns how many that is.
    pub(super) fn promote(
        &self,
        inode: &Inode<P>,
        blocks: Range<u64>,
        kind: Migration,
    ) -> Result<u64> {
        let unwritten_too = kind == Migration::Requested;
        let ((), moved) = self.promoting(inode, kind, |op| op.promote(blocks, unwritten_too))?;
        self.review_log(inode);
        Ok(moved)
    }

    /// See [`crate::Volume::evacuate`].
    pub(crate) fn evacuate(&self, device: Device, mut ino: Ino) -> Result<Option<Ino>> {
        self.store.check_writable()?;
        if !self.store.space().disks().contains(device)
            || self.store.space().open_disks().contains(device)
        {
            return Err(Error::Invalid);
        }
        let is_there = |entry: &Entry| entry.extent.addr.device() == device;
        let mut batch = self.requested_batch();
        let mut next = None;
        for _ in 0..RETRIES {
            next = self.store.inodes().next_in_use(ino)?;
            let Some(found) = next.filter(|_| !batch.is_full()) else {
                break;
            };
            (ino, next) = (found + 1, Some(found + 1));
            let inode = match self.inode(found) {
                Err(Error::Stale) => continue,
                inode => inode?,
            };
            if inode.spill().is_some_and(|run| run.addr.device() == device) {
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
            let unfinished = if self.store.space().has_open_disks() {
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
