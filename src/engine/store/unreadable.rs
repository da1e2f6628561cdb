// SPDX-License-Identifier: GPL-2.0

//! The blocks that a move has found it cannot read, so that later moves go round them.
//!
//! A disk takes seconds to give up on a sector, and such data stays the coldest for ever. The list
//! is only a hint: programs still try those blocks, and it is dropped now and then.

use super::Store;
use crate::{
    atomic::{AtomicBool, Relaxed},
    format::{Addr, Device, DeviceSet, Run, BLOCK_BYTES},
    seam::{Host, Lock, LockClass, Platform, Runtime, Vector},
    Result,
};

/// With more than this, the whole of a device is given up.
const MAX_BLOCKS: usize = 4096;

/// The list is dropped once nothing has been added for so long.
const KEPT_SECONDS: u32 = 600;

struct List<R: Runtime> {
    /// In order.
    blocks: R::Vec<Addr>,
    /// The devices of which nothing can be read.
    devices: DeviceSet,
    added_at: u32,
}

impl<R: Runtime> Default for List<R> {
    fn default() -> Self {
        Self {
            blocks: Default::default(),
            devices: DeviceSet::default(),
            added_at: 0,
        }
    }
}

pub(super) struct Unreadable<R: Runtime> {
    list: R::Mutex<List<R>>,
    /// Spares a healthy volume the mutex.
    is_in_use: AtomicBool,
}

impl<R: Runtime> Default for Unreadable<R> {
    fn default() -> Self {
        Self {
            list: Lock::new(List::default(), LockClass::Innermost),
            is_in_use: AtomicBool::new(false),
        }
    }
}

impl<P: Platform> Store<P> {
    /// How many blocks from the start of `run` lie alike, and whether they may be readable.
    #[inline]
    pub(crate) fn readable_run(&self, run: Run) -> (u64, bool) {
        let device = run.addr.device();
        if self.io.is_forgotten(device) {
            return (run.len, false);
        }
        if !self.unreadable.is_in_use.load(Relaxed) {
            return (run.len, true);
        }
        let list = self.unreadable.list.lock();
        let later = list.blocks.partition_point(|&it| it < run.addr);
        match list.blocks.get(later) {
            _ if list.devices.contains(device) => (run.len, false),
            Some(&bad) if bad == run.addr => (1, false),
            Some(&bad) if bad < run.end() => (bad.bits() - run.addr.bits(), true),
            _ => (run.len, true),
        }
    }

    /// Reads by itself each block of a `run` that could not be read whole, and lists those that
    /// fail. Says whether `buffer`, which is as long as the run, has been filled after all.
    pub(crate) fn read_singly(&self, run: Run, buffer: &mut [u8]) -> bool {
        let device = run.addr.device();
        if !self.answers(device, &mut buffer[..BLOCK_BYTES]) {
            self.edit_unreadable(|list| list.devices.insert(device));
            let index = device.index();
            self.host().report(format_args!(
                "disk {index} cannot be read, so nothing leaves it"
            ));
            return false;
        }
        let mut is_whole = true;
        for (index, block) in (0..run.len).zip(buffer.chunks_mut(BLOCK_BYTES)) {
            let addr = run.addr.plus(index);
            if self.io.read_blocks(addr, block).is_err() {
                self.note_unreadable(addr);
                is_whole = false;
            }
        }
        is_whole
    }

    /// Lists the blocks of `run` that cannot be read.
    pub(crate) fn find_unreadable(&self, run: Run) -> Result {
        let mut buffer = P::Vec::try_filled(run.len as usize * BLOCK_BYTES, 0)?;
        self.read_singly(run, &mut buffer);
        Ok(())
    }

    /// Tells a bad block from a dead disk, whose blocks it would take hours to try one by one.
    fn answers(&self, device: Device, block: &mut [u8]) -> bool {
        device == Device::PM || self.io.read_blocks(Addr::new(device, 0), block).is_ok()
    }

    fn note_unreadable(&self, addr: Addr) {
        self.edit_unreadable(|list| match list.blocks.binary_search(&addr) {
            Ok(_) => {}
            Err(_) if list.blocks.len() >= MAX_BLOCKS => list.devices.insert(addr.device()),
            Err(place) => list.blocks.insert(place, addr),
        });
        let (index, block) = (addr.device().index(), addr.block());
        self.host().report(format_args!(
            "block {block} of device {index} cannot be read, and so cannot be moved"
        ));
    }

    fn edit_unreadable(&self, edit: impl FnOnce(&mut List<P>)) {
        let list = &mut *self.unreadable.list.lock();
        edit(list);
        list.added_at = self.stamp();
        self.unreadable.is_in_use.store(true, Relaxed);
    }

    /// Drops the list, so that the next moves try everything.
    pub(crate) fn retry_unreadable(&self) {
        let list = &mut *self.unreadable.list.lock();
        *list = List::default();
        self.unreadable.is_in_use.store(false, Relaxed);
    }

    /// Drops the list if it is old: its blocks may since have been written, which mends them.
    pub(crate) fn expire_unreadable(&self) {
        if !self.unreadable.is_in_use.load(Relaxed) {
            return;
        }
        let added_at = self.unreadable.list.lock().added_at;
        if self.stamp().abs_diff(added_at) >= KEPT_SECONDS {
            self.retry_unreadable();
        }
    }
}
