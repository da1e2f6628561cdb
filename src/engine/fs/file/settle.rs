// SPDX-License-Identifier: GPL-2.0

//! Settling commits cached writes: write the data back, wait, flush the disks, and only then log it.
//!
//! No range lock is held during that I/O. The unsynced blocks are first *sealed*, and only those are
//! committed. A write over a sealed block waits for that. An append or a store through a mapping
//! goes ahead, and its block stays unsynced, at the place that the log now gives it.

use super::{bytes_of, obstacle::Obstacle, within, FileOp, ALL_BLOCKS};
use crate::{
    atomic::Release,
    format::{DeviceSet, Extent, Record, Size, BLOCK_SIZE, MAX_RECORD_EXTENTS},
    lock::{Access, RangeGuard},
    seam::{Cache, Host, Platform, Vector},
    store::{FlushCursor, Priority, Store},
    Error, Result,
};
use core::ops::Range;

/// A file's sealed blocks, written back. With it goes the file's turn to be settled, until
/// [`FileOp::commit_sealed`].
#[derive(Clone, Copy)]
pub(crate) struct Sealed {
    /// The block below which they lie, and the file's size when they were sealed.
    end: u64,
    size: u64,
    /// The disks that they went to, unless writeback failed.
    written: Result<DeviceSet>,
    cursor: FlushCursor,
}

/// Flushes each disk once for all of `files`.
pub(crate) fn flush_sealed<P: Platform>(
    store: &Store<P>,
    files: impl Iterator<Item = Sealed>,
) -> Result {
    let (mut disks, mut oldest) = (DeviceSet::default(), store.io().flush_cursor());
    for sealed in files {
        disks.0 |= sealed.written.unwrap_or_default().0;
        oldest.0 = oldest.0.min(sealed.cursor.0);
    }
    store.flush(disks, oldest)
}

impl<'a, P: Platform> FileOp<'a, P> {
    /// Commits the cached writes that have ended. The file stays usable during the I/O.
    pub(crate) fn settle(&self) -> Result {
        self.settle_below(ALL_BLOCKS.end)
    }

    pub(super) fn settle_below(&self, end: u64) -> Result {
        if !self.file.is_unsynced(0..end) {
            return Ok(());
        }
        let sealed = self.seal(end)?;
        let flushed = flush_sealed(self.store, [sealed].into_iter());
        self.commit_sealed(sealed, flushed)
    }

    /// Takes the file's turn, seals its unsynced blocks below `end`, and writes them back.
    pub(crate) fn seal(&self, end: u64) -> Result<Sealed> {
        let unsynced = &self.file.unsynced;
        // Most of the wait comes before the seal, where it holds nobody up. A failure will keep.
        let _ = self.cache().write_back(self, 0..end);
        unsynced.turn.take()?;
        let locked = self.lock_all().inspect_err(|_| unsynced.turn.give_up())?;
        unsynced.seal(end);
        let size = self.file.size();
        drop(locked);
        Ok(self.write_sealed(end, size))
    }

    fn write_sealed(&self, end: u64, size: u64) -> Sealed {
        let unsynced = &self.file.unsynced;
        let cursor = unsynced.cursor();
        let written = self.cache().write_back(self, 0..end);
        Sealed {
            end,
            size,
            written: written.map(|()| unsynced.devices_in(0..end)),
            cursor,
        }
    }

    /// Commits what was sealed, once its disks have been `flushed`, and gives up the turn.
    pub(crate) fn commit_sealed(&self, sealed: Sealed, flushed: Result) -> Result {
        let unsynced = &self.file.unsynced;
        let committed = self.lock_all().and_then(|_locked| {
            let committed = match sealed.written.and(flushed) {
                Ok(()) => self.commit_unsynced(sealed.end, sealed.size),
                // The failure may have been another file's.
                Err(_) => self.settle_now(sealed.end),
            };
            unsynced.forget_touched();
            unsynced.recount(self.store);
            committed
        });
        unsynced.turn.give_up();
        committed
    }

    /// Sees that no block below `end` is unsynced. The caller holds the whole file.
    pub(super) fn settle_locked(&self, end: u64) -> Result {
        if !self.file.is_unsynced(0..end) {
            return Ok(());
        }
        self.give_way(Obstacle::Unsettled(end))?;
        let settled = self.settle_now(end);
        self.file.unsynced.recount(self.store);
        settled?;
        if self.file.is_unsynced(0..end) {
            return Err(Error::Pinned);
        }
        Ok(())
    }

    /// Locks `blocks` exclusively, with no cached data that a commit there would overtake.
    pub(super) fn lock_settled(&self, blocks: Range<u64>) -> Result<RangeGuard<'a, P>> {
        let locked = self.lock(blocks.clone(), Access::Exclusive)?;
        self.store.check_writable()?;
        let bytes = within(&bytes_of(&blocks), &(0..self.file.size()));
        if bytes.is_empty() || !self.file.would_overtake(&bytes) {
            return Ok(locked);
        }
        drop(locked);
        let locked = self.lock_all()?;
        self.settle_locked(ALL_BLOCKS.end)?;
        Ok(locked)
    }

    /// Settles with the whole file held. If the I/O fails, it sends all the cached writes
    /// elsewhere and commits them there, or else gives them up.
    fn settle_now(&self, end: u64) -> Result {
        match self.write_and_flush(end) {
            Ok(()) => self.commit_unsynced(end, self.file.size()),
            Err(_) => self.commit_elsewhere(),
        }
    }

    /// Makes the unsynced blocks below `end` durable. The caller holds the whole file.
    pub(super) fn write_and_flush(&self, end: u64) -> Result {
        self.file.unsynced.seal(end);
        let sealed = self.write_sealed(end, self.file.size());
        sealed.written?;
        flush_sealed(self.store, [sealed].into_iter())
    }

    #[cold]
    fn commit_elsewhere(&self) -> Result {
        let (host, ino) = (self.store.host(), self.inode.ino());
        let rescued = self.store.check_writable().and_then(|()| self.rescue());
        let size = self.file.size();
        if let Err(error) = rescued.and_then(|()| self.commit_unsynced(ALL_BLOCKS.end, size)) {
            // The disk may hold anything there, so the file goes back to what the log says.
            host.report(format_args!(
                "inode {ino}: cached writes were lost: {error}"
            ));
            self.discard_unsynced(0);
            self.file.size.store(self.file.durable_size(), Release);
            self.cache().abandon();
            return Err(Error::Io);
        }
        host.report(format_args!(
            "inode {ino}: cached writes were written again"
        ));
        Ok(())
    }

    /// Commits the sealed blocks below `end`, and as much of `size` as they reach.
    fn commit_unsynced(&self, end: u64, size: u64) -> Result {
        let (mut extents, mut next) = (P::Vec::<Extent>::default(), 0);
        loop {
            self.store.check_writable()?;
            extents.truncate(0);
            let sealed = self.file.unsynced.map.range(next..end);
            // This waits for memory, since an inode that is being evicted has no other chance.
            for entry in sealed.filter(|it| it.moving).take(MAX_RECORD_EXTENTS) {
                extents.push(entry.extent);
            }
            let Some(last) = extents.last() else {
                return Ok(());
            };
            next = last.end();
            let record = Record::Map {
                extents: &extents,
                size: Size::AtLeast(size.min(next * BLOCK_SIZE)),
                time: None,
            };
            let mark = self
                .inode
                .log
                .stage(self.store, &record, Priority::PROMISED)?;
            self.inode.commit_with_times(self.store, Some(mark))?;
            self.inode
                .state
                .apply_to_file(&record, &mut self.inode.releaser(self.store))?;
            extents.iter().for_each(|it| self.unseal_committed(it));
            self.note_gained(&extents);
        }
    }

    /// Takes an extent that the log now names out of the unsynced map, but for the blocks that have
    /// changed since the seal, and those that writeback may yet look for.
    fn unseal_committed(&self, extent: &Extent) {
        let unsynced = &self.file.unsynced;
        let keep = |blocks: Range<u64>| unsynced.map.set(extent.clip(blocks).into(), drop);
        let touched = within(&unsynced.touched(), &extent.blocks());
        if !touched.is_empty() {
            keep(touched.clone());
        }
        for mut rest in [extent.start..touched.start, touched.end..extent.end()] {
            while !rest.is_empty() {
                let unclean = self.cache().first_unclean(rest.clone());
                let unclean = unclean.unwrap_or(rest.end..rest.end);
                unsynced.remove(rest.start..unclean.start);
                rest.start = unclean.end;
                if !unclean.is_empty() {
                    keep(unclean);
                }
            }
        }
    }

    /// Forgets the cached writes from block `first` on. The caller holds the whole file, and then
    /// drops them from the cache.
    pub(in crate::fs) fn discard_unsynced(&self, first: u64) {
        if self.file.unsynced.is_empty() {
            return;
        }
        for entry in self.file.unsynced.map.range(first..ALL_BLOCKS.end) {
            // In this order: new I/O no longer finds the blocks, the old has ended, they are freed.
            self.file.unsynced.remove(entry.extent.blocks());
            self.cache().wait_for_writeback(entry.extent.blocks());
            self.cache().wait_while_busy(entry.extent.blocks());
            self.release_unsynced(&entry.extent);
        }
        self.file.unsynced.recount(self.store);
    }
}
