// SPDX-License-Identifier: GPL-2.0

//! Who may have the last of the space.
//!
//! As PM fills, each [`Priority`] is refused in turn, so what matters more goes on working. Apart from
//! that the volume as a whole, in PM or on its disks, keeps room for the copy that an overwrite makes.

use super::{Blocks, Space, ANY_DISK_TIER};
use crate::{
    atomic::Relaxed,
    format::{Layout, HUGE_BLOCKS},
    seam::Runtime,
    Error, Result,
};

/// How deep into the reserves an allocation may reach, shallowest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// File data that is large or asynchronous, and so loses little by going to a disk.
    Bulk,
    /// New inodes, names and extended attributes.
    Names,
    /// The same, for the administrator.
    RootNames,
    /// Other file data.
    Data,
    /// What existing files need in PM: logs and mapped data.
    Metadata,
    /// New blocks for bytes that a file has already. It frees as many as it takes.
    Overwrite,
    /// Cutting part of a file or an extended attribute away. That can lengthen its log for good, so
    /// it leaves some room.
    Trim,
    /// Work that frees space: deletion, migration and cleaning. Of the PM that is promised, it may
    /// take so many blocks, which are promised to it.
    Critical(u64),
}

impl Priority {
    /// For work that frees space, and has no promise of its own.
    pub const FREEING: Self = Self::Critical(0);
    /// For the work for which PM was promised, which never takes more than it was.
    pub const PROMISED: Self = Self::Critical(u64::MAX);

    /// The priority of the record that names data of this one.
    #[inline]
    pub(crate) fn for_log(self) -> Self {
        match self {
            Self::Bulk | Self::Data => Self::Metadata,
            other => other,
        }
    }
}

/// The sizes of the reserves, in blocks.
pub(super) struct Reserves {
    /// For [`Priority::Trim`] and [`Priority::Critical`], beside what is promised.
    critical: u64,
    /// What data leaves to metadata, when data has somewhere else to go.
    metadata: u64,
    /// What new names leave to existing files, and bulk data to new names.
    headroom: u64,
    /// For [`Priority::Overwrite`].
    overwrite: u64,
}

impl Reserves {
    pub(super) fn of(layout: &Layout) -> Self {
        let blocks = layout.data.end - layout.data.start;
        // The longest atomic write, which fits any volume that mkfs makes.
        let one_write = HUGE_BLOCKS.min(layout.pm_blocks / 8) + 1;
        Self {
            critical: (blocks / 64).clamp(24, 16384),
            metadata: blocks / 32,
            headroom: (blocks / 64).min(16384),
            // Overwrites cut extents. The records for a PM of single blocks take less than this.
            overwrite: one_write + blocks / 64,
        }
    }

    /// No priority leaves more than this, beside what is promised.
    #[inline]
    fn total(&self) -> u64 {
        self.critical + self.metadata + 2 * self.headroom + self.overwrite
    }
}

impl<R: Runtime> Space<R> {
    /// The PM that an allocation with this priority must leave free.
    #[inline]
    pub(crate) fn pm_reserve(&self, priority: Priority) -> u64 {
        match priority {
            Priority::Overwrite | Priority::Trim | Priority::Critical(_) => {
                self.kept_for_others(priority)
            }
            _ => self.kept_for_others(priority) + self.overwrite_reserve_in_pm(),
        }
    }

    /// [`Space::pm_reserve`], without the room for an overwrite.
    #[inline]
    fn kept_for_others(&self, priority: Priority) -> u64 {
        let Reserves {
            critical,
            metadata,
            headroom,
            ..
        } = self.reserves;
        let (promised, has_disks) = (self.promised.load(Relaxed), self.has_open_disks());
        let for_metadata = critical + promised;
        let for_data = for_metadata + if has_disks { metadata } else { 0 };
        match priority {
            Priority::Bulk if has_disks => for_data + 2 * headroom,
            Priority::Names => for_data + headroom,
            Priority::RootNames => for_data + headroom / 2,
            Priority::Bulk | Priority::Data => for_data,
            Priority::Metadata | Priority::Overwrite => for_metadata,
            Priority::Trim => for_metadata - critical / 2,
            Priority::Critical(own) => promised.saturating_sub(own),
        }
    }

    /// The part of the room for an overwrite that the disks do not have.
    #[inline]
    fn overwrite_reserve_in_pm(&self) -> u64 {
        let wanted = self.reserves.overwrite;
        let mut disks = self.open_disks().iter().filter_map(|it| self.disk(it));
        if disks.any(|disk| disk.free() >= wanted) {
            return 0;
        }
        wanted.saturating_sub(self.free_in(&ANY_DISK_TIER))
    }

    /// Whether `blocks` of PM could be had with this priority.
    #[inline]
    pub fn check_pm_room(&self, blocks: u64, priority: Priority) -> Result {
        let most_kept = self.reserves.total() + self.promised.load(Relaxed);
        if self.pm.free_estimate() >= most_kept + blocks {
            return Ok(());
        }
        self.check_last_pm(blocks, priority)
    }

    #[cold]
    fn check_last_pm(&self, blocks: u64, priority: Priority) -> Result {
        let needed = self.pm_reserve(priority) + blocks;
        if self.pm.free_estimate() < needed && self.pm.free() < needed {
            return Err(Error::PmFull);
        }
        Ok(())
    }

    /// The blocks that new data could still take, on all devices. Negative while an overwrite has
    /// borrowed from its reserve.
    pub(crate) fn room_to_grow(&self) -> i64 {
        let in_pm = self
            .pm
            .free()
            .saturating_sub(self.kept_for_others(Priority::Data));
        (in_pm + self.free_in(&ANY_DISK_TIER)) as i64 - self.reserves.overwrite as i64
    }
}
