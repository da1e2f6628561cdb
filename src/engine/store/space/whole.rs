// SPDX-License-Identifier: GPL-2.0

//! What defragmentation asks of the disks: whole runs or nothing, and how scattered the rest is.

use super::{run_on, DiskAllocator, Space};
use crate::{
    format::{Device, Run, Tier},
    seam::Runtime,
};

/// The free runs of a disk that are too short to be worth a seek.
#[derive(Clone, Copy, Default)]
pub(crate) struct Scraps {
    /// All their blocks.
    pub(crate) blocks: u64,
    /// Each is shorter than this.
    pub(crate) limit: u64,
}

impl<R: Runtime> Space<R> {
    /// How many open disks `tier` has.
    pub(crate) fn disks_in(&self, tier: Tier) -> usize {
        self.open_in(&(tier..=tier)).count()
    }

    /// The most consecutive blocks that one of them has.
    pub(crate) fn longest_in(&self, tier: Tier) -> u64 {
        let disks = self.fastest_with_room(&(tier..=tier)).iter();
        let lengths = disks
            .filter_map(|it| self.disk(it))
            .map(DiskAllocator::longest);
        lengths.max().unwrap_or(0)
    }

    pub(crate) fn scraps(&self, device: Device) -> Scraps {
        let (blocks, limit) = self.disk(device).map_or((0, 0), DiskAllocator::scraps);
        Scraps { blocks, limit }
    }

    /// The stretch of a disk that is most worth clearing, if any is.
    pub(crate) fn begin_clearing(&self, device: Device) -> Option<Run> {
        Some(run_on(device, self.disk(device)?.begin_clearing()?))
    }

    /// Takes all of `run`, if it is free and its disk is open.
    pub(in crate::store) fn take_all(&self, run: Run) -> Option<Run> {
        let device = run.addr.device();
        let disk = self
            .disk(device)
            .filter(|_| self.open_disks().contains(device))?;
        Some(run_on(device, disk.take_all(run.blocks())?))
    }

    /// Takes so many consecutive `blocks` of `tier` outside `shunned`, with room for those that are
    /// `hoped` for if it can.
    pub(in crate::store) fn take_whole(
        &self,
        tier: Tier,
        blocks: u64,
        hoped: u64,
        shunned: Option<Run>,
    ) -> Option<Run> {
        let device = self.next_in_turn(self.fastest_with_room(&(tier..=tier)), blocks)?;
        let shunned = shunned.filter(|it| it.addr.device() == device);
        let shunned = shunned.map_or(0..0, Run::blocks);
        let taken = self.disk(device)?.take_whole(blocks, hoped, &shunned)?;
        Some(run_on(device, taken))
    }
}
