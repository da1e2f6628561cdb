// SPDX-License-Identifier: GPL-2.0

//! Changes to the superblock of a volume in use: its disks and its name.
//!
//! The caller makes one such change at a time. Each commits with the superblock.

use super::Store;
use crate::{
    format::{padded_label, Addr, Device, DeviceSet, Member, Run, BLOCK_BYTES, MAX_DEVICE_BLOCKS},
    seam::{Lock, Platform, Vector},
    Error, Result,
};

impl<P: Platform> Store<P> {
    pub(crate) fn set_label(&self, label: &[u8]) -> Result {
        self.check_writable()?;
        let padded = padded_label(label).ok_or(Error::NameTooLong)?;
        let mut superblock = self.superblock.lock();
        superblock.header.label = padded;
        self.write_superblock(&mut superblock);
        Ok(())
    }

    /// The disks that have not been forgotten.
    pub(super) fn needed_disks(&self) -> DeviceSet {
        let mut disks = self.space.disks();
        for device in disks.iter().filter(|&it| self.io.is_forgotten(it)) {
            disks.remove(device);
        }
        disks
    }

    pub(crate) fn vacant_device(&self) -> Option<Device> {
        Device::all()
            .skip(1)
            .find(|&device| !self.space.disks().contains(device))
    }

    pub(crate) fn add_disk(&self, device: Device, member: Member) -> Result {
        self.check_writable()?;
        let mut superblock = self.superblock.lock();
        if self.vacant_device() != Some(device) || !member.is_possible() {
            return Err(Error::Invalid);
        }
        superblock.members[device.index()] = Some(member);
        self.io.health.reset(device);
        let join = || {
            self.enrol(&superblock, DeviceSet::of(device))?;
            self.space.add_disk(device, &member)
        };
        if let Err(error) = join() {
            superblock.members[device.index()] = None;
            self.epochs.dismiss(device);
            return Err(error);
        }
        self.write_superblock(&mut superblock);
        // Only now may anything be allocated there.
        self.space.fill(device);
        Ok(())
    }

    pub(crate) fn set_evacuating(&self, device: Device, evacuating: bool) -> Result {
        self.check_writable()?;
        let mut superblock = self.superblock.lock();
        let Some(member) = &mut superblock.members[device.index()] else {
            return Err(Error::Invalid);
        };
        if !evacuating && self.io.is_forgotten(device) {
            return Err(Error::Invalid);
        }
        member.evacuating = evacuating;
        self.write_superblock(&mut superblock);
        self.space
            .set_open(device, !evacuating && !self.is_out_of_order(device));
        self.retry_unreadable();
        Ok(())
    }

    /// Gives a disk up for lost. The extents that name it stay, and give errors.
    ///
    /// All its blocks are left taken, so the free space must be found afresh.
    pub fn forget_disk(&self, device: Device) -> Result {
        self.check_writable()?;
        let mut superblock = self.superblock.lock();
        let member = Member {
            // Salvage takes addresses there for the ranges that a lost log no longer accounts for.
            blocks: MAX_DEVICE_BLOCKS,
            evacuating: true,
            ..superblock.members[device.index()].ok_or(Error::Invalid)?
        };
        self.space.add_disk(device, &member)?;
        self.distrust_free_space();
        self.io.health.forget(device);
        self.epochs.dismiss(device);

        let mut forgotten = superblock.forgotten;
        forgotten.insert(device);
        superblock.set_forgotten(forgotten);
        superblock.members[device.index()] = Some(member);
        self.write_superblock(&mut superblock);
        Ok(())
    }

    /// Allocates up to `blocks` on a forgotten disk, to stand for data that is lost.
    pub fn allocate_lost(&self, device: Device, blocks: u64) -> Result<Run> {
        if !self.io.is_forgotten(device) {
            return Err(Error::Invalid);
        }
        self.space.take_on(device, blocks).ok_or(Error::NoSpace)
    }

    /// Removes a disk that holds nothing. One that does is busy.
    pub fn remove_disk(&self, device: Device) -> Result {
        self.check_writable()?;
        let blank = P::Vec::try_filled(BLOCK_BYTES, 0)?;
        let mut superblock = self.superblock.lock();
        let member = superblock.members[device.index()].ok_or(Error::Invalid)?;
        self.space.set_open(device, false);
        if let Err(error) = self.space.remove_disk(device) {
            self.space
                .set_open(device, !member.evacuating && !self.is_out_of_order(device));
            return Err(error);
        }
        let mut forgotten = superblock.forgotten;
        forgotten.remove(device);
        superblock.set_forgotten(forgotten);
        superblock.members[device.index()] = None;
        self.write_superblock(&mut superblock);
        self.epochs.dismiss(device);
        // A label that stays behind does no harm: the volume no longer admits it.
        let cursor = self.io.flush_cursor();
        let can_write = !self.is_out_of_order(device);
        if can_write && self.io.write_blocks(Addr::new(device, 0), &blank).is_ok() {
            let _ = self.io.flush(DeviceSet::of(device), cursor);
        }
        self.io.health.reset(device);
        Ok(())
    }
}
