// SPDX-License-Identifier: GPL-2.0

//! A volume's disks, which can come and go while it is mounted.

use super::Kernel;
use crate::linux::{
    bio::{BufferIo, Purpose},
    block::OpenDevice,
    errno::{self, EIO},
    memory::Vec,
    pmem::Pmem,
    sync::Mutex,
};
use kernel::{alloc::flags::GFP_KERNEL, sync::Arc};
use tpfs_engine::{
    format::{Addr, Device, MAX_DEVICES},
    seam::{Disks, Lock, LockClass, Transfer, Vector},
    Error, Result,
};

#[derive(Clone)]
enum Slot {
    Vacant,
    /// A member that was absent at mount, or has vanished. It stays open until unmount.
    Missing(Option<Arc<OpenDevice>>),
    Present(Arc<OpenDevice>),
}

pub(crate) struct DiskTable(Vec<Mutex<Slot>>);

impl DiskTable {
    pub(crate) fn new() -> Result<Self> {
        Vector::try_from_fn(MAX_DEVICES, |_| {
            Lock::new(Slot::Vacant, LockClass::Innermost)
        })
        .map(Self)
    }

    fn slot(&self, device: Device) -> Slot {
        self.0[device.index()].lock().clone()
    }

    fn replace(&self, device: Device, slot: Slot) {
        let old = core::mem::replace(&mut *self.0[device.index()].lock(), slot);
        // Closing a device sleeps on other locks, so it waits until ours is released.
        drop(old);
    }

    /// The disk, if it is there.
    pub(crate) fn get(&self, device: Device) -> errno::Result<Arc<OpenDevice>> {
        match self.slot(device) {
            Slot::Present(disk) => Ok(disk),
            _ => Err(EIO),
        }
    }

    pub(crate) fn attach(&self, device: Device, disk: OpenDevice) -> errno::Result {
        self.replace(device, Slot::Present(Arc::new(disk, GFP_KERNEL)?));
        Ok(())
    }

    pub(crate) fn detach(&self, device: Device) {
        self.replace(device, Slot::Vacant);
    }

    /// Makes all I/O to a member fail at once.
    pub(crate) fn set_missing(&self, device: Device) {
        let open = match self.slot(device) {
            Slot::Missing(open) => open,
            _ => self.get(device).ok(),
        };
        self.replace(device, Slot::Missing(open));
    }
}

impl Disks<Kernel> for DiskTable {
    fn read(&self, from: Addr, buffer: &mut [u8]) -> Result {
        let disk = self.get(from.device())?;
        Ok(BufferIo::run(Purpose::Read, |io| {
            io.read(&disk, from.block(), buffer);
            Ok(())
        })?)
    }

    fn write(&self, to: Addr, buffer: &[u8]) -> Result {
        let disk = self.get(to.device())?;
        Ok(BufferIo::run(Purpose::Write, |io| {
            io.write(&disk, to.block(), buffer);
            Ok(())
        })?)
    }

    fn write_from_pm(&self, pm: &Pmem, transfers: &[Transfer]) -> Result {
        Ok(BufferIo::run(Purpose::Migration, |io| {
            // The blocks are allocated, so their disk cannot be removed before the I/O ends.
            for same_disk in transfers.chunk_by(|a, b| a.to.device() == b.to.device()) {
                let disk = self.get(same_disk[0].to.device())?;
                for transfer in same_disk {
                    pm.add_to(
                        io,
                        (transfer.from, transfer.blocks),
                        &disk,
                        transfer.to.block(),
                    )?;
                }
            }
            Ok(())
        })?)
    }

    fn flush(&self, device: Device) -> Result {
        match self.slot(device) {
            // A disk that was removed held nothing.
            Slot::Vacant => Ok(()),
            Slot::Missing(_) => Err(Error::Io),
            Slot::Present(disk) => Ok(disk.flush()?),
        }
    }
}
