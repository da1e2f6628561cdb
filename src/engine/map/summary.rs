// SPDX-License-Identifier: GPL-2.0

//! What a branch remembers of the extents under each child, and what a search can ask of them.

use super::Entry;
use crate::{
    atomic::{AtomicU32, AtomicU64, Relaxed},
    format::{Device, DeviceSet, State},
};

/// The coldest extent is remembered for PM, and for each of three groups of disks. Disks that
/// share a lane cost a search some needless visits, and never an answer.
const LANES: usize = 4;

fn lane_of(device: Device) -> usize {
    match device.index() {
        0 => 0,
        index => 1 + index % (LANES - 1),
    }
}

/// The extents that a search wants.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Filter {
    devices: DeviceSet,
    warmest: u32,
    last_read: u32,
}

impl Filter {
    /// Those on any of `devices`.
    pub(crate) fn on(devices: DeviceSet) -> Self {
        Self {
            devices,
            warmest: u32::MAX,
            last_read: u32::MAX,
        }
    }

    /// Only those whose [`Entry::warmth`] is at most `warmest`.
    pub(crate) fn up_to(self, warmest: u32) -> Self {
        Self { warmest, ..self }
    }

    /// Only those that have not been read since `last_read`. Summaries know nothing of that.
    pub(crate) fn unread_after(self, last_read: u32) -> Self {
        Self { last_read, ..self }
    }

    #[inline]
    pub(crate) fn admits(&self, entry: &Entry) -> bool {
        entry.extent.state != State::Hole
            && self.devices.contains(entry.extent.addr.device())
            && entry.warmth() <= self.warmest
            && entry.read_stamp <= self.last_read
    }

    /// Whether it may admit one of the extents that `summary` stands for.
    pub(super) fn may_admit(&self, summary: &Summary) -> bool {
        let mut devices = DeviceSet(self.devices.0 & summary.devices.0).iter();
        devices.any(|device| summary.coldest[lane_of(device)] <= self.warmest)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Summary {
    pub(super) extents: u32,
    pub(super) data_blocks: u64,
    devices: DeviceSet,
    /// No extent in the lane has a lower [`Entry::warmth`].
    coldest: [u32; LANES],
}

impl Summary {
    pub(super) const EMPTY: Self = Self {
        extents: 0,
        data_blocks: 0,
        devices: DeviceSet(0),
        coldest: [u32::MAX; LANES],
    };

    pub(super) fn with_entry(mut self, entry: Entry) -> Self {
        let device = entry.extent.addr.device();
        let coldest = &mut self.coldest[lane_of(device)];
        *coldest = entry.warmth().min(*coldest);
        self.devices.insert(device);
        self.extents += 1;
        self.data_blocks += entry.data_blocks();
        self
    }

    pub(super) fn with(self, other: Self) -> Self {
        Self {
            extents: self.extents + other.extents,
            data_blocks: self.data_blocks + other.data_blocks,
            devices: DeviceSet(self.devices.0 | other.devices.0),
            coldest: core::array::from_fn(|lane| self.coldest[lane].min(other.coldest[lane])),
        }
    }
}

/// A [`Summary`] in a branch. Only the holder of the tree's mutex uses it.
#[derive(Default)]
pub(super) struct SummaryCell {
    extents: AtomicU32,
    data_blocks: AtomicU64,
    devices: AtomicU32,
    coldest: [AtomicU32; LANES],
}

impl SummaryCell {
    #[inline]
    pub(super) fn load(&self) -> Summary {
        Summary {
            extents: self.extents.load(Relaxed),
            data_blocks: self.data_blocks.load(Relaxed),
            devices: DeviceSet(self.devices.load(Relaxed)),
            coldest: core::array::from_fn(|lane| self.coldest[lane].load(Relaxed)),
        }
    }

    pub(super) fn store(&self, summary: &Summary) {
        self.extents.store(summary.extents, Relaxed);
        self.data_blocks.store(summary.data_blocks, Relaxed);
        self.devices.store(summary.devices.0, Relaxed);
        for (cell, &coldest) in self.coldest.iter().zip(&summary.coldest) {
            cell.store(coldest, Relaxed);
        }
    }
}
