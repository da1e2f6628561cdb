// SPDX-License-Identifier: GPL-2.0

//! Changes to the superblock of a volume in use: its disks and its name.
//!
//! The caller makes one such change at a time. Each commits with the superblock.

use crate::{
    format::{Addr, Device, DeviceSet, Member, BLOCK_BYTES, MAX_LABEL_LEN},
    seam::{Disks, Lock, Platform, Vector},
    Error, Result, Volume,
};

impl<P: Platform> Volume<P> {
    /// Renames the volume.
    pub fn set_label(&self, label: &[u8]) -> Result {
        self.check_writable()?;
        let mut padded = [0; MAX_LABEL_LEN];
        padded
            .get_mut(..label.len())
            .ok_or(Error::NameTooLong)?
            .copy_from_slice(label);
        let mut superblock = self.superblock.lock();
        superblock.header.label = padded;
        superblock.write::<P>(&self.pm);
        Ok(())
    }

    /// The device that the next disk should become, if the table has room.
    pub fn vacant_device(&self) -> Option<Device> {
        Device::all()
            .skip(1)
            .find(|&device| !self.space.disks().contains(device))
    }

    /// Adds an empty disk, which [`Disks`] already reaches as the vacant `device`.
    pub fn add_disk(&self, device: Device, member: Member) -> Result {
        self.check_writable()?;
        let mut superblock = self.superblock.lock();
        if self.vacant_device() != Some(device) || !member.is_possible() {
            return Err(Error::Invalid);
        }
        superblock.members[device.index()] = Some(member);
        self.write_labels(&superblock, DeviceSet::of(device))
            .and_then(|()| self.space.add_disk(device, &member))
            .inspect_err(|_| superblock.members[device.index()] = None)?;
        superblock.write::<P>(&self.pm);
        // Only now may anything be allocated there.
        self.space.fill(device);
        self.temperature.sweep_again();
        Ok(())
    }

    /// Says whether a disk is being emptied. While it is, it takes no new data.
    pub fn set_evacuating(&self, device: Device, evacuating: bool) -> Result {
        self.check_writable()?;
        let mut superblock = self.superblock.lock();
        superblock.members[device.index()]
            .as_mut()
            .ok_or(Error::Invalid)?
            .evacuating = evacuating;
        superblock.write::<P>(&self.pm);
        self.space.set_open(device, !evacuating);
        Ok(())
    }

    /// Puts no more data on a disk that has failed, until the next mount.
    pub fn close_disk(&self, device: Device) {
        self.space.set_open(device, false);
    }

    /// Removes a disk that holds nothing. One that does is busy.
    pub fn remove_disk(&self, device: Device) -> Result {
        self.check_writable()?;
        let blank = P::Vec::try_filled(BLOCK_BYTES, 0)?;
        let mut superblock = self.superblock.lock();
        let member = superblock.members[device.index()].ok_or(Error::Invalid)?;
        self.space.set_open(device, false);
        self.space
            .remove_disk(device)
            .inspect_err(|_| self.space.set_open(device, !member.evacuating))?;
        superblock.members[device.index()] = None;
        superblock.write::<P>(&self.pm);
        // A label that stays behind does no harm: the volume no longer admits it.
        let _ = self
            .disks
            .write(Addr::new(device, 0), &blank)
            .and_then(|()| self.disks.flush(device));
        Ok(())
    }
}
