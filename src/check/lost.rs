// SPDX-License-Identifier: GPL-2.0

//! Disks that are missing, and giving one up for lost.
//!
//! A missing disk may come back, so nothing is repaired meanwhile. Forgetting it is one commit, of
//! the superblock. The extents on it stay as they are and give errors, and the logs on it are from
//! then on damage, which any repair salvages.

use crate::{salvage::map_record, Checker, Owner, Problem, Report};
use std::collections::BTreeMap;
use tpfs_engine::{
    format::{Device, DeviceSet, Extent, Ino, InodeState, State, BLOCK_SIZE, MAX_EXTENT_BLOCKS},
    seam::Platform,
    RawInode, Result,
};

/// What one inode has on a disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Casualty {
    /// The bytes of its data that are nowhere else.
    pub bytes: u64,
    /// Whether the start of its log is there. If so, the rest is unknown.
    pub log: bool,
}

impl<P: Platform> Checker<P> {
    /// Says which disks cannot be reached.
    pub fn set_missing(&mut self, disks: DeviceSet) {
        self.missing = disks;
    }

    pub(crate) fn check_disks(&self, report: &mut Report<P>) -> Result {
        // Damage may hide what an inode has there.
        let is_all_known = report.is_sound();
        for device in self.missing.iter() {
            let is_empty = is_all_known && !report.names_disk(device);
            report.add(Problem::MissingDisk { device, is_empty })?;
        }
        Ok(())
    }

    /// The inodes that lose something with `device`.
    pub fn casualties(
        &self,
        report: &Report<P>,
        device: Device,
    ) -> Result<BTreeMap<Ino, Casualty>> {
        let mut found = BTreeMap::<Ino, Casualty>::new();
        for claim in report.claims.iter() {
            if let (Owner::Data { ino, .. }, true) =
                (claim.owner, claim.run.addr.device() == device)
            {
                found.entry(ino).or_default();
            }
        }
        for (&ino, casualty) in &mut found {
            let file = match report.is_whole(ino) {
                true => RawInode::replay(&self.store, ino, InodeState::Live)?,
                false => self.salvage(ino, None, &report.log_pages)?.inode,
            };
            casualty.bytes = bytes_on(&file, device);
        }
        for &(ino, _) in report.unread_logs.iter().filter(|it| it.1 == device) {
            found.entry(ino).or_default().log = true;
        }
        found.retain(|_, casualty| *casualty != Casualty::default());
        Ok(found)
    }

    /// Gives a disk up for lost. A repair should follow.
    pub fn forget(&mut self, device: Device) -> Result {
        self.store.start_repairing()?;
        let forgotten = self.store.forget_disk(device);
        self.store.halt();
        self.missing.remove(device);
        forgotten
    }

    /// Takes the forgotten disks that nothing names out of the device table, given a sound volume's
    /// `report`. Returns them.
    pub fn remove_forgotten_disks(&self, report: &Report<P>) -> Result<DeviceSet> {
        let mut removed = DeviceSet::default();
        for device in self.with_superblock(|it| it.forgotten).iter() {
            if report.is_sound() && !report.names_disk(device) {
                self.prepare(report, None)?;
                self.store.remove_disk(device)?;
                self.store.halt();
                removed.insert(device);
            }
        }
        Ok(removed)
    }

    /// Makes errors of the holes in a file whose log was on the forgotten `device`. They may well
    /// have held data.
    pub(crate) fn lose_holes(&self, file: &RawInode<P>, device: Device) -> Result {
        let (mut block, end) = (0, file.size().div_ceil(BLOCK_SIZE));
        while block < end {
            let mut extent = file.home(block)?.clip(block..end);
            if extent.state == State::Hole {
                let blocks = extent.len.min(MAX_EXTENT_BLOCKS);
                let run = self.store.allocate_lost(device, blocks)?;
                extent = Extent::new(block, run, State::Written);
                file.apply(&map_record(&[extent]))?;
            }
            block = extent.end();
        }
        Ok(())
    }
}

impl<P: Platform> Report<P> {
    fn names_disk(&self, device: Device) -> bool {
        self.claims.iter().any(|it| it.run.addr.device() == device)
            || self.unread_logs.iter().any(|it| it.1 == device)
    }
}

/// The bytes of a file that would be read from `device`.
fn bytes_on<P: Platform>(file: &RawInode<P>, device: Device) -> u64 {
    let is_there = |extent: &Extent| extent.is_disk_data() && extent.addr.device() == device;
    let bytes = |extent: Extent| {
        let end = file.size().min(extent.end() * BLOCK_SIZE);
        end.saturating_sub(extent.start * BLOCK_SIZE)
    };
    let has_home_there = |version: &Extent| file.home(version.start).is_ok_and(|it| is_there(&it));
    let in_journal: u64 = file.journalled(0).filter(has_home_there).map(bytes).sum();
    file.extents().filter(is_there).map(bytes).sum::<u64>() - in_journal
}
