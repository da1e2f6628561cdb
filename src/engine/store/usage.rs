// SPDX-License-Identifier: GPL-2.0

//! How full a volume is.

use super::{Priority, Store, ANY_DISK_TIER};
use crate::{
    format::{Device, Tier, INODES_PER_PAGE, SLOTS_PER_PAGE},
    seam::Platform,
};

/// The figures of `statfs`, in blocks and inodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    /// What all devices can hold.
    pub total_blocks: u64,
    /// What nothing uses.
    pub free_blocks: u64,
    /// What new data could take.
    pub available_blocks: u64,
    /// The inodes in use.
    pub inodes: u64,
}

/// How full one device is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeviceUsage {
    /// The device.
    pub device: Device,
    /// Its tier.
    pub tier: Tier,
    /// What it can hold.
    pub total_blocks: u64,
    /// What it holds.
    pub used_blocks: u64,
    /// Whether it is being emptied.
    pub evacuating: bool,
}

impl<P: Platform> Store<P> {
    /// How full the volume is.
    pub(crate) fn usage(&self) -> Usage {
        let space = &self.space;
        let present = || space.devices().filter(|&it| !self.io.is_forgotten(it));
        Usage {
            total_blocks: present().map(|device| space.capacity(device)).sum(),
            free_blocks: present().map(|device| space.free(device)).sum(),
            available_blocks: space.room_to_grow().max(0) as u64,
            inodes: self.inodes().count(),
        }
    }

    /// How many empty files with short names an ordinary user could make. If `data_can_leave`, PM
    /// could be made to give its data up for them.
    pub(crate) fn room_for_inodes(&self, data_can_leave: bool) -> u64 {
        let space = &self.space;
        let disk_room = space.free_in(&ANY_DISK_TIER);
        let mut could_be_free = space.free(Device::PM);
        if data_can_leave {
            let inode_pages = self.inodes().count().div_ceil(INODES_PER_PAGE);
            let beside_inodes = space.capacity(Device::PM).saturating_sub(inode_pages);
            could_be_free = beside_inodes.clamp(could_be_free, could_be_free + disk_room);
        }
        let blocks = could_be_free.saturating_sub(space.pm_reserve(Priority::Names));
        // A slot is promised for removing each name. The name's own can go to a disk.
        let slots = if disk_room > 0 { 1 } else { 2 };
        let (inodes_per_page, slots_per_page) = (INODES_PER_PAGE, SLOTS_PER_PAGE - 1);
        blocks * inodes_per_page * slots_per_page / (slots_per_page + slots * inodes_per_page)
    }

    /// How full each device is, PM first.
    pub(crate) fn device_usage(&self) -> impl Iterator<Item = DeviceUsage> + '_ {
        self.space.devices().map(|device| {
            let capacity = self.space.capacity(device);
            let used_blocks = capacity.saturating_sub(self.space.free(device));
            DeviceUsage {
                device,
                tier: self.space.tier(device),
                total_blocks: if self.io.is_forgotten(device) {
                    used_blocks
                } else {
                    capacity
                },
                used_blocks,
                evacuating: device != Device::PM && !self.space.open_disks().contains(device),
            }
        })
    }
}
