// SPDX-License-Identifier: GPL-2.0

//! The disk blocks of a file's cached writes, which no record names yet.

use super::{blocks_of, File};
use crate::{
    atomic::{Acquire, AtomicU32, AtomicU64, Relaxed, SeqCst},
    format::{Addr, DeviceSet, Extent, MAX_FILE_BLOCKS},
    fs::Inode,
    map::ExtentMap,
    seam::Platform,
    store::{FlushCursor, Store},
    Error, Result,
};
use core::ops::Range;

/// Fewer than fit in a page of log.
const EXTENTS_PER_PROMISED_PAGE: u64 = 128;

pub(super) struct Unsynced<P: Platform> {
    pub(super) map: ExtentMap<P>,
    /// The blocks in `map`.
    pub(super) blocks: AtomicU64,
    /// At least the extents in `map`. PM is set aside for logging that many.
    pub(super) extents: AtomicU64,
    /// The disks from which the cache may have read some of these blocks back.
    pub(super) read_back: AtomicU32,
    /// The store's flush cursor from before the first of these writes.
    pub(super) flush_cursor: AtomicU32,
    /// A flush for the blocks below this may be under way.
    pub(super) sealed: AtomicU64,
    /// Counts writes below `sealed`, and the times that it fell.
    pub(super) late_writes: AtomicU32,
}

impl<P: Platform> Default for Unsynced<P> {
    fn default() -> Self {
        Self {
            map: ExtentMap::default(),
            blocks: AtomicU64::new(0),
            extents: AtomicU64::new(0),
            read_back: AtomicU32::new(0),
            flush_cursor: AtomicU32::new(0),
            sealed: AtomicU64::new(0),
            late_writes: AtomicU32::new(0),
        }
    }
}

impl<P: Platform> Unsynced<P> {
    #[inline]
    pub(super) fn blocks(&self) -> u64 {
        self.blocks.load(Acquire)
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.blocks() == 0
    }

    #[inline]
    pub(super) fn overlaps(&self, blocks: Range<u64>) -> bool {
        !self.is_empty() && self.map.range(blocks).next().is_some()
    }

    /// The disks that `blocks` go to.
    pub(super) fn devices_in(&self, blocks: Range<u64>) -> DeviceSet {
        let mut devices = DeviceSet::default();
        for entry in self.map.range(blocks).filter(|it| !it.extent.addr.is_pm()) {
            devices.insert(entry.extent.addr.device());
        }
        devices
    }

    pub(super) fn cursor(&self) -> FlushCursor {
        FlushCursor(self.flush_cursor.load(Relaxed))
    }

    /// Forgets `blocks`, which have been committed or dropped.
    pub(super) fn remove(&self, blocks: Range<u64>) {
        let mut removed = 0;
        self.map
            .set(Extent::hole(blocks).into(), |old| removed += old.len);
        self.blocks.fetch_sub(removed, SeqCst);
    }

    /// Gives back the PM set aside for extents that are gone. The caller holds the whole file.
    pub(super) fn recount(&self, store: &Store<P>) {
        let extents = self.map.len();
        let before = self.extents.swap(extents, Relaxed);
        store.repromise(promised_pages(before), promised_pages(extents));
        if extents == 0 {
            self.read_back.store(0, Relaxed);
            self.sealed.store(0, Relaxed);
            self.late_writes.fetch_add(1, Relaxed);
        }
    }
}

/// The log pages that committing so many extents, and the times, could take.
pub(super) fn promised_pages(extents: u64) -> u64 {
    match extents {
        0 => 0,
        _ => 2 + extents / EXTENTS_PER_PROMISED_PAGE,
    }
}

impl<P: Platform> File<P> {
    /// Whether committing a change to `bytes` would overtake cached data: either by changing the
    /// same blocks, or by committing a size beyond them.
    #[inline]
    pub(super) fn would_overtake(&self, bytes: &Range<u64>) -> bool {
        !self.unsynced.is_empty()
            && (bytes.end > self.durable_size() || self.unsynced.overlaps(blocks_of(bytes)))
    }

    /// Whether any of `blocks` has a newer version in the cache.
    pub(super) fn is_unsynced(&self, blocks: Range<u64>) -> bool {
        self.unsynced.overlaps(blocks)
    }
}

impl<P: Platform> Inode<P> {
    /// Whether the page cache holds data that the log does not name yet.
    #[inline]
    pub fn has_unsynced_data(&self) -> bool {
        self.file().is_ok_and(|file| !file.unsynced.is_empty())
    }

    /// For writeback: how many blocks from `block` on lie alike, and where they go if unsynced.
    pub fn unsynced_run(&self, block: u64) -> (u64, Option<Addr>) {
        self.run_from(block, |file| file.unsynced.map.get(block).extent)
    }

    /// See [`crate::seam::Backing::disk_run`].
    pub(crate) fn disk_run(&self, store: &Store<P>, block: u64) -> Result<(u64, Option<Addr>)> {
        let (gap, unsynced_addr) = self.unsynced_run(block);
        let (Ok(file), Some(addr)) = (self.file(), unsynced_addr) else {
            let (len, home) = self.run_from(block, |file| file.home(block).extent);
            // Lost blocks are filled as holes are, or they would cost their whole span.
            let home = home.filter(|it| !store.io().is_forgotten(it.device()));
            return Ok((len.min(gap), home));
        };
        let disk = addr.device();
        file.unsynced
            .read_back
            .fetch_or(DeviceSet::of(disk).0, Relaxed);
        if store.io().has_failed_since(disk, file.unsynced.cursor()) {
            return Err(Error::Io);
        }
        Ok((gap, unsynced_addr))
    }

    fn run_from(&self, block: u64, find: impl FnOnce(&File<P>) -> Extent) -> (u64, Option<Addr>) {
        match self.file().map(find) {
            Ok(extent) if block < MAX_FILE_BLOCKS => (
                extent.end() - block,
                extent.is_disk_data().then(|| extent.addr_of(block)),
            ),
            _ => (MAX_FILE_BLOCKS, None),
        }
    }
}
