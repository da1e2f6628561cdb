// SPDX-License-Identifier: GPL-2.0

//! Commits cached writes: write the data back, wait, flush the disks, and only then log it.

use super::{File, ALL_BLOCKS};
use crate::{
    atomic::{Relaxed, Release},
    format::{DeviceSet, Extent, Record, Size, BLOCK_SIZE, MAX_RECORD_EXTENTS},
    seam::{Cache, Host, Platform, Vector},
    space::Priority,
    Inode, Result, Volume,
};

impl<P: Platform> Volume<P> {
    /// Commits the cached writes that have ended. The file stays usable during the I/O.
    #[inline]
    pub(crate) fn settle(&self, inode: &Inode<P>) -> Result {
        match inode.file() {
            Ok(file) if !file.unsynced.is_empty() => self.settle_file(inode, file),
            _ => Ok(()),
        }
    }

    fn settle_file(&self, inode: &Inode<P>, file: &File<P>) -> Result {
        let unsynced = &file.unsynced;
        let (end, late_writes) = {
            let _locked = self.lock_all_blocks(file);
            let end = file.size().div_ceil(BLOCK_SIZE);
            unsynced.sealed.fetch_max(end, Relaxed);
            (end, unsynced.late_writes.load(Relaxed))
        };
        let flushed = self.write_and_flush(inode, file, end);

        let _locked = self.lock_all_blocks(file);
        if flushed.is_err() || unsynced.late_writes.load(Relaxed) != late_writes {
            return self.settle_locked(inode, file, end).and(flushed);
        }
        // A span that straddles `end` may be dirty again. Its writeback must not outlive the commit.
        let written = inode.cache().write_back(self, inode, 0..end);
        self.commit_or_abandon(inode, file, end, written)
    }

    /// Commits the cached writes below block `end`. The caller holds the whole file.
    pub(crate) fn settle_locked(&self, inode: &Inode<P>, file: &File<P>, end: u64) -> Result {
        if !file.unsynced.overlaps(0..end) {
            return Ok(());
        }
        let flushed = self.write_and_flush(inode, file, end);
        self.commit_or_abandon(inode, file, end, flushed)
    }

    fn write_and_flush(&self, inode: &Inode<P>, file: &File<P>, end: u64) -> Result {
        inode.cache().write_back(self, inode, 0..end)?;
        let devices = DeviceSet(file.unsynced.devices.load(Relaxed));
        self.flush(devices, file.unsynced.flush_cursor.load(Relaxed))
    }

    fn commit_or_abandon(&self, inode: &Inode<P>, file: &File<P>, end: u64, io: Result) -> Result {
        if let Err(error) = io {
            // The disk may hold anything there, so the file goes back to what the log says.
            self.host.report(format_args!(
                "inode {}: cached writes were lost: {error}",
                inode.ino()
            ));
            self.discard_unsynced(inode, file, 0);
            file.size.store(file.durable_size(), Release);
            inode.cache().abandon();
            return Err(error);
        }
        let committed = self.commit_unsynced(inode, file, end);
        file.unsynced.recount(self);
        committed
    }

    fn commit_unsynced(&self, inode: &Inode<P>, file: &File<P>, end: u64) -> Result {
        let mut extents = P::Vec::<Extent>::default();
        loop {
            self.check_writable()?;
            extents.truncate(0);
            // This waits for memory, since an inode that is being evicted has no other chance.
            for entry in file.unsynced.map.range(0..end).take(MAX_RECORD_EXTENTS) {
                extents.push(entry.extent);
            }
            let Some(last) = extents.last().map(Extent::end) else {
                return Ok(());
            };
            let size = Size::AtLeast(file.size().min(last * BLOCK_SIZE));
            let record = Record::Map {
                extents: &extents,
                size,
                time: None,
            };
            let mark = inode.log.stage(self, &record, Priority::Critical)?;
            self.commit_with_times(inode, Some(mark))?;
            inode
                .state
                .apply_to_file(&record, &mut self.releaser(inode))?;
            file.unsynced.remove(0..last);
            self.list_extents(inode, &extents);
        }
    }

    /// Drops the cached writes from block `first` on. The caller holds the whole file.
    pub(crate) fn discard_unsynced(&self, inode: &Inode<P>, file: &File<P>, first: u64) {
        if file.unsynced.is_empty() {
            return;
        }
        for entry in file.unsynced.map.range(first..ALL_BLOCKS.end) {
            // In this order: writeback no longer finds the blocks, has ended, and they are freed.
            file.unsynced.remove(entry.extent.blocks());
            inode.cache().discard(entry.extent.blocks());
            self.release_unsynced(file, &entry.extent);
        }
        file.unsynced.recount(self);
    }
}
