// SPDX-License-Identifier: GPL-2.0

//! Writing the disks' labels, and the changes to a volume that rewrite them all.

use super::Store;
use crate::{
    format::{
        padded_label, Addr, Bound, Device, DeviceSet, DiskLabel, Superblock, Uuid, BLOCK_BYTES,
        INCOMPAT_GUARDS,
    },
    seam::{Host, Lock, Platform, Vector},
    Error, Result,
};

impl<P: Platform> Store<P> {
    /// Gives a volume [`INCOMPAT_GUARDS`], which commits with the superblock.
    pub(crate) fn guard(&self) -> Result {
        self.check_writable()?;
        let mut superblock = self.superblock.lock();
        if superblock.header.is_guarded() {
            return Ok(());
        }
        superblock.header.incompat |= INCOMPAT_GUARDS;
        if let Err(error) = self.enrol(&superblock, self.needed_disks()) {
            // Some disks may now be taken for guarded and some not, so nothing more is written.
            self.halt();
            return Err(error);
        }
        self.write_superblock(&mut superblock);
        Ok(())
    }

    /// Gives a store that is not open for writing another UUID. The superblock comes last, so that
    /// until then [`Superblock::reclaim`] knows each disk, and all this can be done again.
    pub(crate) fn change_identity(&self, uuid: Uuid, name: Option<&[u8]>) -> Result {
        let mut superblock = self.superblock.lock();
        if self.is_writable() || superblock.check_writable().is_err() {
            return Err(Error::Invalid);
        }
        if let Some(name) = name {
            superblock.header.label = padded_label(name).ok_or(Error::NameTooLong)?;
        }
        superblock.set_uuid(uuid);
        self.write_labels(&superblock, self.needed_disks(), |device| match superblock
            .header
            .is_guarded()
        {
            true => self.bound(device, Bound::Least),
            false => Ok(superblock.header.epoch),
        })?;
        self.journal().write_superblock(uuid);
        self.write_superblock(&mut superblock);
        for (device, _) in superblock.disks() {
            self.epochs.enrol(&superblock, device)?;
        }
        Ok(())
    }

    /// Starts `devices` at the superblock's epoch. They count once the superblock is written.
    pub(super) fn enrol(&self, superblock: &Superblock, devices: DeviceSet) -> Result {
        let epoch = superblock.header.epoch;
        self.write_labels(superblock, devices, |_| Ok(epoch))?;
        for device in devices.iter().filter(|_| superblock.header.is_guarded()) {
            self.epochs.enrol(superblock, device)?;
            self.store_bound(device, Bound::Least, epoch);
            self.store_bound(device, Bound::Most, epoch);
        }
        Ok(())
    }

    /// Labels `devices` durably, each with the epoch that `epoch_of` gives it.
    pub(super) fn write_labels(
        &self,
        superblock: &Superblock,
        devices: DeviceSet,
        epoch_of: impl Fn(Device) -> Result<u64>,
    ) -> Result {
        let mut block = P::Vec::try_filled(BLOCK_BYTES, 0)?;
        let cursor = self.io.flush_cursor();
        for (device, member) in superblock.disks().filter(|it| devices.contains(it.0)) {
            let label = superblock.label_for(&member, epoch_of(device)?);
            self.write_label(device, &label, &mut block)?;
        }
        self.io.flush(devices, cursor)
    }

    /// Writes a disk's first block, which it makes in `block`.
    pub(super) fn write_label(
        &self,
        device: Device,
        label: &DiskLabel,
        block: &mut [u8],
    ) -> Result {
        label.fill::<P>(block);
        let written = self.io.write_blocks(Addr::new(device, 0), block);
        if let Err(error) = written {
            let index = device.index();
            self.host().report(format_args!(
                "disk {index}: cannot write its label: {error}"
            ));
        }
        written
    }
}
