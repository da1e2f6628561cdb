// SPDX-License-Identifier: GPL-2.0

//! Every allocation of blocks, and every free.
//!
//! Nothing is allocated on PM that is known to be bad, where a store seems to succeed and is lost.
//! The platform has the list. Blocks are checked as they are allocated, so it may grow at any time.

use super::{Priority, Request, Store, ANY_DISK_TIER};
use crate::{
    atomic::Relaxed,
    format::{Addr, Device, Run, Tier, MAX_DEVICES},
    seam::{Host, Lock, Platform, Vector},
    Damage, Error, Result,
};
use core::ops::RangeInclusive;

impl<P: Platform> Store<P> {
    /// Allocates good PM, if there is room for the whole request.
    #[inline]
    pub fn allocate_pm(&self, request: Request, priority: Priority) -> Result<Run> {
        loop {
            let run = self.space.take_pm(request, priority)?;
            if self.keep_if_good(run) {
                return Ok(run);
            }
        }
    }

    /// Allocates a good block for metadata from one pool of PM, if that has one to spare.
    pub(super) fn allocate_page_in(&self, pool: usize) -> Option<u64> {
        loop {
            let page = self.space.take_page_in(pool)?;
            if self.keep_if_good(Run::pm_block(page)) {
                return Some(page);
            }
        }
    }

    /// Allocates on the fastest of `tiers` that has room. Blocks that were freed since their disk
    /// was last flushed cost another flush.
    pub fn allocate_disk(&self, request: Request, tiers: RangeInclusive<Tier>) -> Result<Run> {
        // A disk that keeps failing that flush is soon closed, and the next has its turn.
        for _ in 0..MAX_DEVICES {
            let is_ready = |run| self.epochs.may_reuse(run);
            let run = self.space.take_disk(request, tiers.clone(), is_ready)?;
            if let Some(run) = self.keep_if_reusable(run) {
                return Ok(run);
            }
        }
        Err(Error::Io)
    }

    /// Allocates for a file's new data: on `tier` or a slower one, and failing that on any disk.
    pub(crate) fn allocate_disk_near(
        &self,
        mut request: Request,
        tier: Tier,
        priority: Priority,
    ) -> Result<Run> {
        let grows = priority != Priority::Overwrite;
        if grows {
            request.blocks = request.blocks.min(self.space.room_to_grow().max(0) as u64);
        }
        if request.blocks == 0 {
            return Err(Error::NoSpace);
        }
        let run = match self.allocate_disk(request, tier..=Tier::MAX) {
            Ok(run) => run,
            Err(_) => self.allocate_disk(request, ANY_DISK_TIER)?,
        };
        // Another CPU may have found the same room.
        if grows && self.space.room_to_grow() < 0 {
            self.release(run);
            return Err(Error::NoSpace);
        }
        Ok(run)
    }

    /// Allocates so many consecutive `blocks` on a tier of disks, outside `shunned`, or none. If it
    /// can, it leaves room after them for the rest of those that are `hoped` for.
    pub(crate) fn allocate_whole(
        &self,
        tier: Tier,
        blocks: u64,
        hoped: u64,
        shunned: Option<Run>,
    ) -> Option<Run> {
        self.keep_if_reusable(self.space.take_whole(tier, blocks, hoped, shunned)?)
    }

    /// Allocates all of `run`, on a disk, or none.
    pub(crate) fn allocate_at(&self, run: Run) -> Option<Run> {
        self.keep_if_reusable(self.space.take_all(run)?)
    }

    fn keep_if_reusable(&self, run: Run) -> Option<Run> {
        if self.prepare_reuse(run).is_err() {
            self.release_unused(run);
            self.close_failing_disks();
            return None;
        }
        Some(run)
    }

    /// Like [`Store::allocate_disk_near`], but gives [`Error::WouldBlock`] rather than flush a disk,
    /// and leaves the last of the room alone.
    pub(crate) fn try_allocate_disk(&self, request: Request, tier: Tier) -> Result<Run> {
        let is_ready = |run| self.epochs.may_reuse(run);
        let run = self.space.take_disk(request, tier..=Tier::MAX, is_ready)?;
        if !is_ready(run) || self.space.room_to_grow() < 0 {
            self.release_unused(run);
            return Err(Error::WouldBlock);
        }
        Ok(run)
    }

    /// Allocates exactly `run`, which something on the media says is its own.
    pub fn claim(&self, run: Run) -> Result {
        if !self.space.contains(run) {
            return Err(Damage::Address.into());
        }
        if !self.space.take_exactly(run) {
            return Err(Damage::SharedBlock.into());
        }
        Ok(())
    }

    /// Frees blocks to which nothing durable refers.
    #[inline]
    pub fn release(&self, run: Run) {
        if !run.addr.is_pm() {
            self.epochs.note_freed(run);
        }
        self.release_unused(run);
    }

    /// Frees blocks to which nothing durable has referred since they were allocated.
    #[inline]
    pub(crate) fn release_unused(&self, run: Run) {
        self.forget_overlays(run);
        if !self.space.give(run) {
            let (addr, damage) = (run.addr, Damage::SharedBlock);
            self.host()
                .report(format_args!("blocks at {addr:?}: {damage}"));
            self.distrust_free_space();
        }
    }

    /// Whether the owner of `run` may write over it, rather than take new blocks.
    pub(crate) fn may_overwrite(&self, run: Run) -> bool {
        match run.addr.is_pm() {
            true => !self.io.is_bad(run),
            false => !self.is_out_of_order(run.addr.device()),
        }
    }

    /// Whether a block holds nothing. Nothing else may be using the store.
    pub(crate) fn is_unused(&self, device: Device, block: u64) -> bool {
        if device == Device::PM && self.layout.journal_data.contains(&block) {
            return self.journal().is_free(block);
        }
        let taken = self.space.take_at(Addr::new(device, block), 1);
        taken.inspect(|&run| self.release_unused(run)).is_some()
    }

    /// Makes every block free and forgets every inode, so that all in use can be claimed afresh.
    pub fn free_everything(&self) {
        for device in self.space.devices() {
            self.space.fill(device);
        }
        self.repromise(self.space.promised(), 0);
        self.inode_pools.reset();
        self.forget_all_overlays();
    }

    /// Changes the PM set aside for one user's log pages from `old` blocks to `new`.
    #[inline]
    pub(crate) fn repromise(&self, old: u64, new: u64) {
        if old != new {
            self.space.repromise(old, new);
        }
    }

    /// Keeps the free space in memory from being saved at unmount.
    pub(crate) fn distrust_free_space(&self) {
        self.must_scan.store(true, Relaxed);
    }

    /// Empties PM that has just been taken, and says whether it is good. If not, its bad blocks are
    /// set aside and the rest are freed.
    #[inline]
    fn keep_if_good(&self, run: Run) -> bool {
        self.vacate(run);
        let is_bad = self.io.is_bad(run);
        if is_bad {
            self.set_aside(run);
        }
        !is_bad
    }

    #[cold]
    fn set_aside(&self, run: Run) {
        for block in (run.addr.block()..run.end().block()).map(Run::pm_block) {
            if self.io.is_bad(block) {
                self.io.report_bad(block, "is not used");
                self.space.set_aside.lock().push(block);
            } else {
                self.release(block);
            }
        }
    }

    /// Frees the blocks that were set aside, since no log accounts for them.
    pub(super) fn release_bad_blocks(&self) {
        let blocks = core::mem::take(&mut *self.space.set_aside.lock());
        blocks.iter().for_each(|&block| self.release(block));
    }
}
