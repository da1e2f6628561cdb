// SPDX-License-Identifier: GPL-2.0

//! How full a volume is.

use super::{Priority, Store, ANY_DISK_TIER};
use crate::{
    format::{Device, Tier, INODES_PER_PAGE},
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
    /// How many more would fit, if data left PM for the disks to make room.
    pub free_inodes: u64,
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
        let pm_free = space.free(Device::PM);
        let disk_room = space.free_in(&ANY_DISK_TIER);
        let inodes = self.inodes().count();
        // A name costs about half as much again as its inode.
        let metadata = inodes.div_ceil(INODES_PER_PAGE) * 3 / 2;
        let beside_inodes = space.capacity(Device::PM).saturating_sub(metadata);
        let could_be_free = (pm_free + disk_room).min(beside_inodes.max(pm_free));
        let room_for_inodes = could_be_free.saturating_sub(space.pm_reserve(Priority::Metadata));
        let present = || space.devices().filter(|&it| !self.io.is_forgotten(it));
        Usage {
            total_blocks: present().map(|device| space.capacity(device)).sum(),
            free_blocks: present().map(|device| space.free(device)).sum(),
            available_blocks: disk_room + pm_free.saturating_sub(space.pm_reserve(Priority::Data)),
            inodes,
            free_inodes: room_for_inodes * INODES_PER_PAGE * 2 / 3,
        }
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
