// SPDX-License-Identifier: GPL-2.0

//! A volume's disks, which can come and go while it is mounted.

use super::{Kernel, KernelPm, Vec};
use crate::errno::{self, for_engine, EIO};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use kernel::{
    new_mutex,
    prelude::{InPlaceInit as _, KBox, Pin, GFP_KERNEL},
    sync::{Arc, Mutex},
};
use linux::{
    background::{BufferPart, PmTransfer},
    bio::IoPool,
    block::OpenDevice,
};
use pin_init::pin_init_array_from_fn;
use tpfs_engine::{
    format::{Addr, Device, BLOCK_BYTES, BLOCK_SIZE, MAX_DEVICES},
    seam::{Demand, Disks, Part, Pm, Transfer, Vector},
    Error, Result,
};

/// Enough for a stream to get huge folios.
const MIN_STREAM_BLOCKS: u32 = 512;

#[derive(Clone)]
enum Slot {
    Vacant,
    /// A member that was absent at mount, or has vanished. It stays open until unmount.
    Missing(Option<Arc<OpenDevice>>),
    Present(Arc<OpenDevice>),
}

pub(crate) struct DiskTable {
    slots: Pin<KBox<[Mutex<Slot>; MAX_DEVICES]>>,
    pool: Pin<KBox<IoPool>>,
    /// See [`DiskTable::alignment`].
    alignment: AtomicU32,
    readahead_blocks: AtomicU32,
}

impl DiskTable {
    pub(crate) fn new() -> errno::Result<Self> {
        let slots = pin_init_array_from_fn(|_| new_mutex!(Slot::Vacant, "tpfs disk slot"));
        Ok(Self {
            slots: KBox::pin_init(slots, GFP_KERNEL)?,
            pool: KBox::pin_init(IoPool::new(), GFP_KERNEL)?,
            alignment: AtomicU32::new(512),
            readahead_blocks: AtomicU32::new(0),
        })
    }

    /// The memory for I/O on these disks.
    pub(crate) fn pool(&self) -> &IoPool {
        &self.pool
    }

    /// The alignment that suits the I/O of every disk that has been attached.
    pub(crate) fn alignment(&self) -> u32 {
        self.alignment.load(Relaxed)
    }

    fn slot(&self, device: Device) -> Slot {
        self.slots[device.index()].lock().clone()
    }

    fn replace(&self, device: Device, slot: Slot) {
        let old = core::mem::replace(&mut *self.slots[device.index()].lock(), slot);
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

    /// The longest readahead that any of the disks had when it was attached. The superblock's own
    /// setting is that of its PM.
    pub(crate) fn readahead_blocks(&self) -> u32 {
        self.readahead_blocks.load(Relaxed)
    }

    /// The same for `read`, which reads ahead only of a stream and so can afford more.
    pub(crate) fn stream_readahead_blocks(&self) -> u32 {
        self.readahead_blocks().max(MIN_STREAM_BLOCKS)
    }

    pub(crate) fn attach(&self, device: Device, disk: Arc<OpenDevice>) {
        self.readahead_blocks
            .fetch_max(disk.readahead_blocks(), Relaxed);
        self.alignment.fetch_max(disk.alignment_mask() + 1, Relaxed);
        self.replace(device, Slot::Present(disk));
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

impl DiskTable {
    fn write_copy_of_pm(&self, pm: &KernelPm, transfers: &[Transfer]) -> Result {
        let len_of = |transfer: &Transfer| transfer.blocks as usize * BLOCK_BYTES;
        let mut copy = Vec::try_filled(transfers.iter().map(len_of).sum(), 0)?;
        let mut rest = &mut copy[..];
        for transfer in transfers {
            let (part, after) = rest.split_at_mut(len_of(transfer));
            pm.read(transfer.from * BLOCK_SIZE, part)?;
            rest = after;
        }
        let mut end = 0;
        let writes = transfers.iter().map(|transfer| {
            let bytes = end..end + len_of(transfer);
            end = bytes.end;
            Ok(BufferPart {
                device: self.get(transfer.to.device())?,
                block: transfer.to.block(),
                bytes,
            })
        });
        let [_, written] = self
            .pool
            .exchange(core::iter::empty(), &mut [], writes, &copy);
        written.map_err(for_engine)
    }
}

impl Disks<Kernel> for DiskTable {
    fn read(&self, from: Addr, buffer: &mut [u8]) -> Result {
        let disk = self.get(from.device())?;
        self.pool
            .read(&disk, from.block(), buffer)
            .map_err(for_engine)
    }

    fn write(&self, to: Addr, buffer: &[u8]) -> Result {
        let disk = self.get(to.device())?;
        self.pool
            .write(&disk, to.block(), buffer)
            .map_err(for_engine)
    }

    fn write_from_pm(&self, pm: &KernelPm, transfers: &[Transfer]) -> Result {
        let needs_copy = |transfer: &Transfer| {
            let disk = self.get(transfer.to.device());
            disk.is_ok_and(|disk| disk.needs_stable_writes())
        };
        // A program may change its data while a mover writes it.
        if transfers.iter().any(needs_copy) {
            return self.write_copy_of_pm(pm, transfers);
        }
        let transfers = transfers.iter().map(|transfer| {
            Ok(PmTransfer {
                from: transfer.from,
                blocks: transfer.blocks,
                device: self.get(transfer.to.device())?,
                to: transfer.to.block(),
            })
        });
        self.pool
            .write_from_pm(&pm.0, transfers)
            .map_err(for_engine)
    }

    fn exchange(
        &self,
        reads: &[Part],
        into: &mut [u8],
        writes: &[Part],
        from: &[u8],
    ) -> [Result; 2] {
        let locate = |part: &Part| {
            Ok(BufferPart {
                device: self.get(part.run.addr.device())?,
                block: part.run.addr.block(),
                bytes: part.bytes(),
            })
        };
        let (reads, writes) = (reads.iter().map(locate), writes.iter().map(locate));
        let outcomes = self.pool.exchange(reads, into, writes, from);
        outcomes.map(|it| it.map_err(for_engine))
    }

    fn demand(&self, device: Device) -> Demand {
        let Ok(disk) = self.get(device) else {
            return Demand::default();
        };
        Demand {
            asked: disk.foreground().asked(),
            queued: disk.foreground().queued(),
        }
    }

    fn flush(&self, device: Device) -> Result {
        self.flush_while(device, &mut || {})
    }

    fn flush_while(&self, device: Device, meanwhile: &mut dyn FnMut()) -> Result {
        match self.slot(device) {
            // A disk that was removed held nothing.
            Slot::Vacant => Ok(()),
            Slot::Missing(_) => Err(Error::Io),
            Slot::Present(disk) => self.pool.flush(&disk, meanwhile).map_err(for_engine),
        }
    }
}
