// SPDX-License-Identifier: GPL-2.0

//! Migration on request. Each call does a bounded step, so that the caller can watch for signals.

use super::{
    batch::{admitted_home, Batch},
    gather::{Gathering, Purpose},
    spans::MAX_SEEKS,
    Hosted, InodeRef, Tiering,
};
use crate::{
    format::{Device, DeviceSet, Extent, Ino, State, Tier, HUGE_BLOCKS},
    fs::{
        file::{File, ALL_BLOCKS},
        Inode,
    },
    map::{walk, Entry, Filter},
    seam::Migration,
    store::ANY_DISK_TIER,
    Error, Result,
};
use core::ops::Range;

/// How often a step tries again for blocks that a mover has, or that keep changing.
const RETRIES: u32 = 100;

/// A disk copies at least so many blocks in the time of a seek.
const BLOCKS_PER_SEEK: u64 = 32;

impl<P: Hosted> Tiering<P> {
    /// See [`crate::Volume::migrate`].
    pub(crate) fn migrate(&self, inode: &Inode<P>, block: u64, tier: Tier) -> Result<Option<u64>> {
        self.postpone_defrag();
        if block == 0 {
            self.store.retry_unreadable();
        }
        let next = self.migrate_readable(inode, block, tier)?;
        let file = inode.file()?;
        // Each extent is judged as it was found, since the file may be changing.
        let is_stuck = |Entry { extent, .. }| {
            extent.has_data()
                && self.store.space().tier(extent.addr.device()) != tier
                && self.store.readable_run(extent.run()) != (extent.len, true)
        };
        let mut sources = walk(ALL_BLOCKS, |block| file.committed(block));
        if next.is_none() && sources.any(is_stuck) {
            return Err(Error::Io);
        }
        Ok(next)
    }

    fn migrate_readable(&self, inode: &Inode<P>, block: u64, tier: Tier) -> Result<Option<u64>> {
        self.store.check_writable()?;
        let file = inode.file()?;
        if !self.store.space().has_tier(tier) {
            return Err(Error::Invalid);
        }
        self.sync(inode)?;
        if block == 0
            && self.has_elsewhere(file, ALL_BLOCKS, tier)
            && !self.check_move(inode, tier)?
        {
            return Ok(Some(0));
        }
        let Some(first) = file.homes(block..ALL_BLOCKS.end).next() else {
            return Ok(None);
        };
        let end = match tier {
            0 => self.step_to_pm(inode, first.extent.start)?,
            _ => self.step_to_disk(inode, first.extent.start, tier)?,
        };
        Ok(Some(end).filter(|&end| end < ALL_BLOCKS.end))
    }

    /// Brings a file's blocks from `start` to the end of its 2 MiB into one run of PM, and returns
    /// that end.
    fn step_to_pm(&self, inode: &Inode<P>, start: u64) -> Result<u64> {
        let end = ALL_BLOCKS
            .end
            .min((start + 1).next_multiple_of(HUGE_BLOCKS));
        if self.has_elsewhere(inode.file()?, start..end, 0) {
            self.promote_readable(inode, start..end)?;
        }
        match self.on_file(inode, |op| op.gather_in_pm(start..end)) {
            Ok(moved) => self.note_migration(inode, moved, 0, Migration::Requested),
            // The data is where it was asked to be.
            Err(Error::PmFull | Error::Busy | Error::Io) => {}
            Err(error) => return Err(error),
        }
        self.review_log(inode);
        Ok(end)
    }

    /// Puts some of a file's blocks from `start` on in order on `tier`. Returns how far it came.
    fn step_to_disk(&self, inode: &Inode<P>, start: u64, tier: Tier) -> Result<u64> {
        let end = self.gather_on_disk(inode.ino(), start, tier)?;
        let end = self.move_to_disk(inode, start..end, tier)?;
        let Some(first) = inode.file()?.journalled(start..end).next() else {
            return Ok(end);
        };
        let size = self.group_size();
        let aligned = first.extent.start - first.extent.start % size;
        let region = start.max(aligned)..end.min(aligned + size);
        if self.is_worth_rewriting(inode.file()?, region.clone(), tier) {
            let there = Filter::on(self.devices_in(tier));
            return self.move_batch(inode.ino(), region, there, tier);
        }
        let end = self.send_home(inode.ino(), region)?;
        // A block whose home could not be written is now in PM.
        self.move_to_disk(inode, start..end, tier)
    }

    /// Whether any of `blocks` that can be read is on another tier than `tier`.
    fn has_elsewhere(&self, file: &File<P>, blocks: Range<u64>, tier: Tier) -> bool {
        self.readable(file, blocks, self.not_on(tier))
            .next()
            .is_some()
    }

    fn not_on(&self, tier: Tier) -> Filter {
        Filter::on(DeviceSet(!self.devices_in(tier).0))
    }

    /// Moves one batch of a file's spans from `start` on to `tier`, each into one run. Returns the
    /// block that it reached.
    fn gather_on_disk(&self, ino: Ino, start: u64, tier: Tier) -> Result<u64> {
        self.patiently(|| {
            let mut gathering = Gathering::new(self, Purpose::Request(tier));
            let reached = gathering.add(self.inode(ino)?, start..ALL_BLOCKS.end)?;
            gathering.finish()?;
            Ok(reached)
        })
    }

    /// Writes the first of the journalled ones among `blocks` home. Returns the block that it reached.
    fn send_home(&self, ino: Ino, blocks: Range<u64>) -> Result<u64> {
        self.patiently(|| {
            let mut batch = Batch::new(self, Migration::Checkpoint, MAX_SEEKS);
            let next = batch.add_journalled(self.inode(ino)?, blocks.clone())?;
            batch.write_home()?;
            Ok(next.unwrap_or(blocks.end))
        })
    }

    /// Runs `work` until it is not busy: a mover may have the file, or it may have found blocks to
    /// go round.
    fn patiently<T>(&self, work: impl Fn() -> Result<T>) -> Result<T> {
        for _ in 0..RETRIES {
            match work() {
                Err(Error::Busy) => self.await_movers()?,
                outcome => return outcome,
            };
        }
        Err(Error::Busy)
    }

    /// The homes of `blocks` that are `wanted`, without those that are known to be unreadable.
    fn readable<'a>(
        &'a self,
        file: &'a File<P>,
        blocks: Range<u64>,
        wanted: Filter,
    ) -> impl Iterator<Item = Entry> + 'a {
        walk(blocks, move |block| {
            admitted_home(&self.store, file, block, wanted)
        })
        .filter(|entry| entry.extent.state != State::Hole)
    }

    /// Brings to PM those of `blocks` that can be read, and returns how many that is.
    fn promote_readable(&self, inode: &Inode<P>, blocks: Range<u64>) -> Result<u64> {
        let promote = |blocks: Range<u64>| {
            self.with_room(|| self.promote(inode, blocks.clone(), Migration::Requested))
        };
        match promote(blocks.clone()) {
            Err(Error::Io) => {}
            outcome => return outcome,
        }
        let file = inode.file()?;
        let anywhere = Filter::on(DeviceSet(u32::MAX));
        let extents = || {
            self.readable(file, blocks.clone(), anywhere)
                .map(|it| it.extent)
        };
        for extent in extents().filter(Extent::is_disk_data) {
            self.store.find_unreadable(extent.run())?;
        }
        extents().map(|extent| promote(extent.blocks())).sum()
    }

    /// Moves one batch of what is elsewhere among `blocks` to `tier`. Returns how far it came.
    fn move_to_disk(&self, inode: &Inode<P>, blocks: Range<u64>, tier: Tier) -> Result<u64> {
        if !self.has_elsewhere(inode.file()?, blocks.clone(), tier) {
            return Ok(blocks.end);
        }
        self.move_batch(inode.ino(), blocks, self.not_on(tier), tier)
    }

    /// Whether so many of `blocks` are journalled that writing them all to one new run of `tier` is
    /// quicker than a seek for each, and there is such a run to spare.
    fn is_worth_rewriting(&self, file: &File<P>, blocks: Range<u64>, tier: Tier) -> bool {
        let (space, len) = (self.store.space(), blocks.end - blocks.start);
        let journalled = file.journalled(blocks).count() as u64;
        journalled >= MAX_SEEKS.max(len / BLOCKS_PER_SEEK)
            && space.longest_in(tier) >= len
            && space.room_to_grow() >= 2 * len as i64
    }

    /// Moves one batch of the `wanted` extents in `blocks` to `tier`. Returns how far it came.
    fn move_batch(&self, ino: Ino, blocks: Range<u64>, wanted: Filter, tier: Tier) -> Result<u64> {
        let (space, tiers) = (self.store.space(), tier..=tier);
        self.patiently(|| {
            let mut batch = self.requested_batch();
            let next = batch.add_admitted(self.inode(ino)?, blocks.clone(), wanted)?;
            let picked = batch.blocks();
            let moved = batch.move_to(tiers.clone())?;
            if moved < picked && space.free_in(&tiers) == 0 {
                return Err(Error::NoSpace);
            }
            Ok(next.unwrap_or(blocks.end))
        })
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
        let ((), moved) =
            self.promoting(inode, kind, |op| op.promote(blocks.clone(), unwritten_too))?;
        self.review_log(inode);
        Ok(moved)
    }

    /// See [`crate::Volume::evacuate`].
    pub(crate) fn evacuate(&self, device: Device, first: Ino) -> Result<Option<Ino>> {
        self.store.check_writable()?;
        if !self.store.space().disks().contains(device)
            || self.store.space().open_disks().contains(device)
        {
            return Err(Error::Invalid);
        }
        self.postpone_defrag();
        let (mut batch, targets) = (self.requested_batch(), self.store.space().open_disks());
        let (mut ino, mut next) = (first, None);
        for _ in 0..RETRIES {
            next = self.store.inodes().next_in_use(ino)?;
            let Some(found) = next.filter(|_| !batch.is_full()) else {
                break;
            };
            let unfinished = self
                .inode(found)
                .and_then(|inode| self.evacuate_inode(device, inode, &mut batch));
            ino = match unfinished {
                Ok(true) => found,
                // What stops one inode must not stop the others. It has been logged.
                Ok(false) | Err(Error::Stale | Error::Busy | Error::Io | Error::Corrupt(_)) => {
                    found + 1
                }
                Err(error) => return Err(error),
            };
            next = Some(ino);
        }
        match batch.move_to(ANY_DISK_TIER) {
            Ok(_) => Ok(next),
            Err(Error::Busy) => Ok(Some(first)),
            // The disk that refused a write may have been closed for it, so try the others.
            Err(Error::Io) if self.store.space().open_disks() != targets => Ok(Some(first)),
            Err(error) => Err(error),
        }
    }

    /// Moves an inode's log off `device`, and some of its data or else adds that to `batch`. Says
    /// whether to come back for more.
    fn evacuate_inode<'a>(
        &'a self,
        device: Device,
        inode: InodeRef<'a, P>,
        batch: &mut Batch<'a, P>,
    ) -> Result<bool> {
        if inode.spill().is_some_and(|run| run.addr.device() == device) {
            self.relocate_log(&inode)?;
        }
        self.sync(&inode)?;
        let Ok(file) = inode.file() else {
            return Ok(false);
        };
        // Direct I/O may keep blocks there that the last pass moved.
        file.holds().wait(&self.store)?;
        let there = Filter::on(DeviceSet::of(device));
        let Some(first) = self.readable(file, ALL_BLOCKS, there).next() else {
            return Ok(false);
        };
        let start = first.extent.start;
        if self.store.space().has_open_disks() {
            return Ok(batch
                .add_admitted(inode, start..ALL_BLOCKS.end, there)?
                .is_some());
        }
        let blocks = start..(start + HUGE_BLOCKS).min(ALL_BLOCKS.end);
        Ok(self.promote_readable(&inode, blocks)? > 0)
    }
}
