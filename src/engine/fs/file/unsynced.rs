// SPDX-License-Identifier: GPL-2.0

//! The blocks whose latest bytes are the cache's, and the places to which it writes them back.

use super::{blocks_of, walk, within, Entry, File};
use crate::{
    atomic::{fence, Acquire, AtomicU32, AtomicU64, Relaxed, SeqCst},
    format::{Addr, DeviceSet, Extent, MAX_FILE_BLOCKS},
    fs::Inode,
    map::ExtentMap,
    seam::{Platform, Runtime},
    store::{FlushCursor, Store},
    Error, Result,
};
use core::{marker::PhantomData, ops::Range};

/// Fewer than fit in a page of log.
const EXTENTS_PER_PROMISED_PAGE: u64 = 128;

pub(super) struct Unsynced<P: Platform> {
    /// An entry that is `moving` has been sealed: see `settle.rs`.
    pub(super) map: ExtentMap<P>,
    /// The blocks in `map`.
    pub(super) blocks: AtomicU64,
    /// At least the extents in `map`. PM is set aside for logging that many.
    pub(super) extents: AtomicU64,
    /// The disks from which the cache may have read some of these blocks back.
    pub(super) read_back: AtomicU32,
    /// The store's flush cursor from before the first of these writes.
    pub(super) flush_cursor: AtomicU32,
    pub(super) turn: Turn<P>,
    /// The first and the end of the blocks that have changed since they were sealed.
    touched: [AtomicU64; 2],
}

/// The right to settle a file. The count is odd while it is taken.
pub(super) struct Turn<R>(AtomicU32, PhantomData<fn() -> R>);

impl<R: Runtime> Turn<R> {
    pub(super) fn is_taken(&self) -> bool {
        self.0.load(Acquire) % 2 == 1
    }

    pub(super) fn take(&self) -> Result {
        while self.0.fetch_or(1, SeqCst) % 2 == 1 {
            self.wait()?;
        }
        Ok(())
    }

    pub(super) fn give_up(&self) {
        self.0.fetch_add(1, SeqCst);
        R::wake(&self.0);
    }

    /// Waits until whoever has it now has given it up.
    pub(super) fn wait(&self) -> Result {
        let taken = self.0.load(Acquire) | 1;
        while self.0.load(Acquire) == taken {
            R::wait(&self.0, taken)?;
        }
        Ok(())
    }
}

impl<P: Platform> Default for Unsynced<P> {
    fn default() -> Self {
        Self {
            map: ExtentMap::default(),
            blocks: AtomicU64::new(0),
            extents: AtomicU64::new(0),
            read_back: AtomicU32::new(0),
            flush_cursor: AtomicU32::new(0),
            turn: Turn(AtomicU32::new(0), PhantomData),
            touched: [u64::MAX, 0].map(AtomicU64::new),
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

    /// See [`crate::seam::Backing::unsynced_run`].
    pub(super) fn run_from(&self, block: u64) -> (u64, Option<Addr>) {
        run_from(block, |block| self.map.get(block))
    }

    /// Seals the entries below block `end`. The caller holds the whole file.
    pub(super) fn seal(&self, end: u64) {
        let mut next = 0;
        while let Some(entry) = self.map.range(next..end).next() {
            next = entry.extent.end();
            let moving = true;
            self.map.set(Entry { moving, ..entry }, drop);
        }
        // Either writeback sees that a fault has dirtied a span, or the fault sees the seal.
        fence(SeqCst);
    }

    pub(super) fn has_sealed(&self, blocks: Range<u64>) -> bool {
        !self.is_empty() && self.map.range(blocks).any(|entry| entry.moving)
    }

    /// Notes a change to `blocks`, which the caller holds, that a flush under way may miss.
    pub(super) fn touch(&self, blocks: Range<u64>) {
        if self.has_sealed(blocks.clone()) {
            self.touched[0].fetch_min(blocks.start, SeqCst);
            self.touched[1].fetch_max(blocks.end, SeqCst);
        }
    }

    pub(super) fn touched(&self) -> Range<u64> {
        self.touched[0].load(SeqCst)..self.touched[1].load(SeqCst)
    }

    /// The caller holds the whole file, and nothing is sealed.
    pub(super) fn forget_touched(&self) {
        self.touched[0].store(u64::MAX, SeqCst);
        self.touched[1].store(0, SeqCst);
    }

    /// Puts `extent` in place of any entries for its blocks.
    pub(super) fn insert(&self, extent: Extent) {
        self.blocks.fetch_add(extent.len, SeqCst);
        self.map.set(extent.into(), |old| {
            self.blocks.fetch_sub(old.len, SeqCst);
        });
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
    pub(crate) fn would_overtake(&self, bytes: &Range<u64>) -> bool {
        !self.unsynced.is_empty() && {
            let first = bytes.start.min(self.durable_size());
            self.unsynced.overlaps(blocks_of(&(first..bytes.end)))
        }
    }

    /// Whether any of `blocks` has a newer version in the cache.
    #[inline]
    pub(crate) fn is_unsynced(&self, blocks: Range<u64>) -> bool {
        self.unsynced.overlaps(blocks)
    }

    /// See [`crate::seam::Backing::data_run`].
    pub(super) fn data_run(&self, store: &Store<P>, block: u64) -> Result<(u64, Option<Addr>)> {
        let (io, unsynced) = (store.io(), &self.unsynced);
        let (gap, Some(addr)) = unsynced.run_from(block) else {
            let (len, place) = run_from(block, |block| self.locate(block, 0));
            if place.is_some_and(|addr| io.is_forgotten(addr.device())) {
                return Err(Error::Io);
            }
            return Ok((len, place));
        };
        let disk = addr.device();
        unsynced.read_back.fetch_or(DeviceSet::of(disk).0, Relaxed);
        if io.has_failed_since(disk, unsynced.cursor()) {
            return Err(Error::Io);
        }
        Ok((gap, Some(addr)))
    }
}

impl<P: Platform> Inode<P> {
    /// Whether the page cache holds data that the log does not name yet.
    #[inline]
    pub fn has_unsynced_data(&self) -> bool {
        self.file().is_ok_and(|file| !file.unsynced.is_empty())
    }

    /// Whether a mapping may store to `blocks`, whose span the caller has locked and made dirty.
    /// If not, it needs [`crate::Volume::prepare_stores`].
    pub fn takes_stores(&self, blocks: Range<u64>) -> bool {
        let Ok(File { unsynced, .. }) = self.file() else {
            return false;
        };
        fence(SeqCst);
        walk(blocks, |block| unsynced.map.get(block)).all(|Entry { extent, moving, .. }| {
            let is_touched = || within(&unsynced.touched(), &extent.blocks()) == extent.blocks();
            extent.has_data() && (!moving || is_touched())
        })
    }
}

/// How many blocks from `block` on lie as it does, and where if they have data.
fn run_from(block: u64, find: impl FnOnce(u64) -> Entry) -> (u64, Option<Addr>) {
    if block >= MAX_FILE_BLOCKS {
        return (MAX_FILE_BLOCKS, None);
    }
    let extent = find(block).extent;
    let addr = extent.has_data().then(|| extent.addr_of(block));
    (extent.end() - block, addr)
}
