// SPDX-License-Identifier: GPL-2.0

//! Settling commits cached writes: write the data back, wait, flush the disks, and only then log it.
//!
//! No lock is held during that I/O, so a write may slip in after the writeback and miss the flush.
//! To notice, the blocks up to the end of the file are first *sealed*, and each write below the
//! seal counts itself as late. If the count has moved, the I/O is done again with the file locked.

use super::{bytes_of, within, FileOp, ALL_BLOCKS};
use crate::{
    atomic::{Relaxed, Release},
    format::{Extent, Record, Size, BLOCK_SIZE, MAX_RECORD_EXTENTS},
    lock::{Access, RangeGuard},
    seam::{Cache, Host, Platform, Vector},
    store::Priority,
    Error, Result,
};
use core::ops::Range;

impl<'a, P: Platform> FileOp<'a, P> {
    /// Commits the cached writes that have ended. The file stays usable during the I/O.
    pub(crate) fn settle(&self) -> Result {
        let unsynced = &self.file.unsynced;
        if unsynced.is_empty() {
            return Ok(());
        }
        let (end, late_writes) = {
            let _locked = self.lock_all()?;
            let end = self.file.size().div_ceil(BLOCK_SIZE);
            unsynced.sealed.fetch_max(end, Relaxed);
            (end, unsynced.late_writes.load(Relaxed))
        };
        let flushed = self.write_and_flush(end);

        let _locked = self.lock_all()?;
        if flushed.is_err() || unsynced.late_writes.load(Relaxed) != late_writes {
            return self.settle_locked(end);
        }
        // A span that straddles `end` may be dirty again. Its writeback must not outlive the commit.
        let written = self.cache().write_back(self, 0..end);
        self.conclude(end, written)
    }

    /// Commits the cached writes below block `end`. The caller holds the whole file.
    pub(super) fn settle_locked(&self, end: u64) -> Result {
        if !self.file.unsynced.overlaps(0..end) {
            return Ok(());
        }
        let flushed = self.write_and_flush(end);
        self.conclude(end, flushed)
    }

    /// Locks `blocks` exclusively, with no cached data that a commit there would overtake.
    pub(super) fn lock_settled(&self, blocks: Range<u64>) -> Result<RangeGuard<'a, P>> {
        let locked = self.lock(blocks.clone(), Access::Exclusive)?;
        self.store.check_writable()?;
        let bytes = within(&bytes_of(&blocks), &(0..self.file.size()));
        if !self.file.would_overtake(&bytes) {
            return Ok(locked);
        }
        drop(locked);
        let locked = self.lock_all()?;
        self.settle_locked(ALL_BLOCKS.end)?;
        Ok(locked)
    }

    pub(super) fn write_and_flush(&self, end: u64) -> Result {
        self.cache().write_back(self, 0..end)?;
        let unsynced = &self.file.unsynced;
        self.store
            .flush(unsynced.devices_in(0..end), unsynced.cursor())
    }

    /// Commits the cached writes below block `end` if their `io` has succeeded. If not, it sends
    /// them all elsewhere and commits them there, or else gives them up.
    fn conclude(&self, end: u64, io: Result) -> Result {
        let committed = match io {
            Ok(()) => self.commit_unsynced(end),
            Err(_) => self.commit_elsewhere(),
        };
        self.file.unsynced.recount(self.store);
        committed
    }

    #[cold]
    fn commit_elsewhere(&self) -> Result {
        let (host, ino) = (self.store.host(), self.inode.ino());
        let rescued = self.store.check_writable().and_then(|()| self.rescue());
        if let Err(error) = rescued.and_then(|()| self.commit_unsynced(ALL_BLOCKS.end)) {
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

    fn commit_unsynced(&self, end: u64) -> Result {
        let mut extents = P::Vec::<Extent>::default();
        loop {
            self.store.check_writable()?;
            extents.truncate(0);
            // This waits for memory, since an inode that is being evicted has no other chance.
            for entry in self
                .file
                .unsynced
                .map
                .range(0..end)
                .take(MAX_RECORD_EXTENTS)
            {
                extents.push(entry.extent);
            }
            let Some(last) = extents.last().map(Extent::end) else {
                return Ok(());
            };
            let size = Size::AtLeast(self.file.size().min(last * BLOCK_SIZE));
            let record = Record::Map {
                extents: &extents,
                size,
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
            self.file.unsynced.remove(0..last);
            self.note_gained(&extents);
        }
    }

    /// Drops the cached writes from block `first` on. The caller holds the whole file.
    pub(in crate::fs) fn discard_unsynced(&self, first: u64) {
        if self.file.unsynced.is_empty() {
            return;
        }
        for entry in self.file.unsynced.map.range(first..ALL_BLOCKS.end) {
            // In this order: writeback no longer finds the blocks, has ended, and they are freed.
            self.file.unsynced.remove(entry.extent.blocks());
            self.cache().discard(entry.extent.blocks());
            self.release_unsynced(&entry.extent);
        }
        self.file.unsynced.recount(self.store);
    }
}
