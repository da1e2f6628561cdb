// SPDX-License-Identifier: GPL-2.0

//! An operation on a regular file, and what it changed.

use super::{obstacle::Obstacle, File, ALL_BLOCKS};
use crate::{
    atomic::Relaxed,
    format::{Addr, DeviceSet, Extent, Run, State, BLOCK_BYTES},
    fs::Inode,
    lock::{Access, RangeGuard, WordGuard},
    seam::{Backing, Cache, Fence, Pins, Platform, RangeClass},
    store::Store,
    Error, Result,
};
use core::{cell::Cell, ops::Range};

/// What an operation did that matters to where data should be. One that fails may have done some.
#[derive(Clone, Copy, Default)]
pub(crate) struct Changes {
    /// The devices on which the file committed new extents.
    pub(crate) gained: DeviceSet,
    /// The stamp of the first of those.
    pub(crate) stamp: u32,
    /// Whether PM was set aside for logging cached writes.
    pub(crate) promised: bool,
    /// The blocks that were copied from disks to PM.
    pub(crate) promoted: u64,
}

/// One thread's operation on one regular file.
pub(crate) struct FileOp<'a, P: Platform> {
    pub(super) store: &'a Store<P>,
    pub(super) inode: &'a Inode<P>,
    pub(super) file: &'a File<P>,
    changes: Cell<Changes>,
    /// Whether a read takes clean overlays before the page cache.
    pub(crate) prefers_overlays: bool,
    may_wait: Cell<bool>,
    /// How many more obstacles it will give up its locks for, and the last that it met.
    pub(super) patience: Cell<u32>,
    pub(super) obstacle: Cell<Option<Obstacle>>,
}

impl<'a, P: Platform> FileOp<'a, P> {
    /// Fails unless `inode` is a regular file.
    #[inline]
    pub(crate) fn new(store: &'a Store<P>, inode: &'a Inode<P>) -> Result<Self> {
        Ok(Self {
            store,
            inode,
            file: inode.file()?,
            changes: Cell::default(),
            prefers_overlays: false,
            may_wait: Cell::new(true),
            patience: Cell::new(0),
            obstacle: Cell::new(None),
        })
    }

    /// Says whether it may wait for a lock, a disk or a pinned page. If not, it gives
    /// [`Error::WouldBlock`] instead.
    #[inline]
    pub(crate) fn set_may_wait(&self, may_wait: bool) {
        self.may_wait.set(may_wait);
    }

    /// Comes before a wait.
    #[inline]
    pub(crate) fn check_may_wait(&self) -> Result {
        if !self.may_wait.get() {
            return Err(Error::WouldBlock);
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn inode(&self) -> &'a Inode<P> {
        self.inode
    }

    #[inline]
    pub(crate) fn file(&self) -> &'a File<P> {
        self.file
    }

    /// What it has changed so far.
    #[inline]
    pub(crate) fn changes(&self) -> Changes {
        self.changes.get()
    }

    #[inline]
    pub(super) fn note(&self, edit: impl FnOnce(&mut Changes)) {
        let mut changes = self.changes.get();
        edit(&mut changes);
        self.changes.set(changes);
    }

    /// Notes extents that have just been committed.
    #[inline]
    pub(super) fn note_gained(&self, extents: &[Extent]) {
        self.note(|changes| {
            for extent in extents {
                if matches!(extent.state, State::Written | State::Unwritten) {
                    if changes.gained == DeviceSet::default() {
                        changes.stamp = extent.stamp;
                    }
                    changes.gained.insert(extent.addr.device());
                }
            }
        });
        if extents.iter().any(|it| !it.addr.is_pm()) {
            self.note_rearranged(extents);
        }
    }

    #[inline(never)]
    fn note_rearranged(&self, extents: &[Extent]) {
        let is_all_of_it = |it: &Extent| it.len == self.file.allocated.load(Relaxed);
        if let (Some(first), Some(last)) = (extents.first(), extents.last()) {
            if !is_all_of_it(first) {
                let blocks = first.start.min(last.start)..first.end().max(last.end());
                self.store.rearranged().note(self.inode.ino(), blocks);
            }
        }
    }

    #[inline]
    pub(super) fn lock(&self, blocks: Range<u64>, access: Access) -> Result<RangeGuard<'a, P>> {
        match self.may_wait.get() {
            true => self.file.lock(self.store, blocks, access),
            false => self.file.ranges.try_lock(blocks, access),
        }
    }

    #[inline]
    pub(super) fn lock_end(&self, access: Access) -> Result<WordGuard<'a, P>> {
        match self.may_wait.get() {
            true => self.file.eof.lock(RangeClass::EndOfFile, access),
            false => self.file.eof.try_lock(RangeClass::EndOfFile, access),
        }
    }

    pub(super) fn lock_all(&self) -> Result<RangeGuard<'a, P>> {
        self.lock(ALL_BLOCKS, Access::Exclusive)
    }

    /// Keeps everyone else out of a file that is to change.
    pub(super) fn lock_alone(&self) -> Result<(RangeGuard<'a, P>, WordGuard<'a, P>)> {
        let end = self.lock_end(Access::Exclusive)?;
        let blocks = self.lock_all()?;
        self.store.check_writable()?;
        Ok((blocks, end))
    }

    #[inline]
    pub(super) fn cache(&self) -> &'a P::Cache {
        self.inode.cache()
    }

    /// Removes any direct mappings of `blocks`, which the caller holds and is about to move or change.
    #[inline]
    pub(super) fn unmap(&self, blocks: Range<u64>, pins: Pins) -> Result {
        if !self.cache().is_mapped() {
            return Ok(());
        }
        if self.may_wait.get() {
            return self.cache().unmap(blocks, pins);
        }
        match self.cache().unmap(blocks, Pins::Refuse) {
            Err(Error::Busy) => Err(Error::WouldBlock),
            outcome => outcome,
        }
    }
}

impl<P: Platform> Backing for FileOp<'_, P> {
    #[inline]
    fn size(&self) -> u64 {
        self.file.size()
    }

    #[inline]
    fn may_wait(&self) -> bool {
        self.may_wait.get()
    }

    fn data_run(&self, block: u64) -> Result<(u64, Option<Addr>)> {
        self.file.data_run(self.store, block)
    }

    fn fill_from(
        &self,
        blocks: Range<u64>,
        addr: Addr,
        read: impl FnMut(Range<u64>, Addr) -> Result,
    ) -> Result {
        self.fill_by_way_of_overlays(blocks, addr, read)
    }

    fn unsynced_run(&self, block: u64) -> (u64, Option<Addr>) {
        self.file.unsynced.run_from(block)
    }

    fn read_blocks(&self, from: Addr, buffer: &mut [u8]) -> Result {
        self.store.io().read_blocks(from, buffer)
    }

    fn write_blocks(&self, to: Addr, buffer: &[u8]) -> Result {
        let io = self.store.io();
        if !to.is_pm() {
            return io.write_blocks(to, buffer);
        }
        let len = (buffer.len() / BLOCK_BYTES) as u64;
        io.check_good(Run { addr: to, len })?;
        io.write(to.offset(), buffer);
        // Whoever commits the blocks may be another thread.
        io.fence(Fence::Body);
        Ok(())
    }
}
