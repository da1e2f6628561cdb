// SPDX-License-Identifier: GPL-2.0

//! Changes to the superblock of a volume in use: its disks and its name.
//!
//! The caller makes one such change at a time. Each commits with the superblock.

use super::Store;
use crate::{
    format::{padded_label, Addr, Device, DeviceSet, Member, BLOCK_BYTES},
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
        member.evacuating = evacuating;
        self.write_superblock(&mut superblock);
        self.space.set_open(device, !evacuating);
        Ok(())
    }

    pub(crate) fn close_disk(&self, device: Device) {
        self.space.set_open(device, false);
    }

    pub(crate) fn remove_disk(&self, device: Device) -> Result {
        self.check_writable()?;
        let blank = P::Vec::try_filled(BLOCK_BYTES, 0)?;
        let mut superblock = self.superblock.lock();
        let member = superblock.members[device.index()].ok_or(Error::Invalid)?;
        self.space.set_open(device, false);
        if let Err(error) = self.space.remove_disk(device) {
            self.space.set_open(device, !member.evacuating);
            return Err(error);
        }
        superblock.members[device.index()] = None;
        self.write_superblock(&mut superblock);
        self.epochs.dismiss(device);
        // A label that stays behind does no harm: the volume no longer admits it.
        let cursor = self.io.flush_cursor();
        if self.io.write_blocks(Addr::new(device, 0), &blank).is_ok() {
            let _ = self.io.flush(DeviceSet::of(device), cursor);
        }
        Ok(())
    }
}
