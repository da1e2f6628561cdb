// SPDX-License-Identifier: GPL-2.0

//! The calls on a regular file's data.

use super::Volume;
use crate::{
    format::Time,
    fs::{
        file::{DirectRead, DirectWrite, FileOp},
        Fault, FileExtent, Inode, Mapping, Seek,
    },
    seam::{Backing, DirectSink, Sink, Source},
    tiering::{Hosted, Prediction, Write},
    Counter, Result,
};
use core::ops::Range;

impl<P: Hosted> Volume<P> {
    /// Reads up to `len` bytes, and returns how many. It stops only at the end of the file or after
    /// [`crate::MAX_ATOMIC_WRITE`] bytes, and sees each write wholly or not at all.
    ///
    /// If `direct`, disk data bypasses the cache. On failure `sink` may hold some of the bytes.
    #[inline]
    pub fn read(
        &self,
        inode: &Inode<P>,
        offset: u64,
        len: u64,
        direct: bool,
        sink: &mut impl Sink<P>,
    ) -> Result<u64> {
        self.tiering.read(inode, offset, len, direct, sink)
    }

    /// Writes the next bytes of `write` from `source`, and returns where in the file they went.
    ///
    /// After any call, the caller puts `source` back at the first byte not yet written.
    #[inline]
    pub fn write(
        &self,
        inode: &Inode<P>,
        write: &mut Write,
        source: &mut impl Source<P>,
    ) -> Result<Range<u64>> {
        self.tiering.write(inode, write, source)
    }

    /// Whether a new shared mapping of `blocks` had better be direct than one of the page cache.
    pub fn suits_direct_mapping(&self, inode: &Inode<P>, blocks: Range<u64>) -> bool {
        self.tiering.suits_direct_mapping(inode, blocks)
    }

    /// Readies `blocks`, which are one cached span, for stores through a mapping. The host then asks
    /// [`Inode::takes_stores`] again.
    pub fn prepare_stores(&self, inode: &Inode<P>, blocks: Range<u64>) -> Result {
        self.tiering.prepare_stores(inode, blocks)
    }

    /// Reads `len` bytes, or up to the end of the file, but for those that are on disks.
    ///
    /// The host then reads those with no lock held, and keeps the inode until it has ended the
    /// read. Any other call may come meanwhile. On failure `sink` may hold some of the bytes.
    #[inline]
    pub fn begin_direct_read(
        &self,
        inode: &Inode<P>,
        offset: u64,
        len: u64,
        sink: &mut impl DirectSink<P>,
    ) -> Result<DirectRead<P>> {
        self.tiering.begin_direct_read(inode, offset, len, sink)
    }

    /// Takes the `blocks` of a read's [`DirectRead::piece_to_keep`], as the disk gave them.
    pub fn keep_direct_read(&self, read: &mut DirectRead<P>, blocks: &[u8]) {
        read.keep(self.store(), blocks);
    }

    /// Ends a read whose pieces are no longer in flight. If this fails, what they gave is wrong.
    #[inline]
    pub fn end_direct_read(&self, inode: &Inode<P>, read: DirectRead<P>) -> Result {
        read.end(self.store(), inode.file()?)
    }

    /// Like [`Volume::end_direct_read`], where nothing may sleep. Says whether it has succeeded,
    /// and otherwise leaves the read to that.
    #[inline]
    pub fn try_end_direct_read(&self, inode: &Inode<P>, read: &mut DirectRead<P>) -> bool {
        inode
            .file()
            .is_ok_and(|file| read.try_end(self.store(), file))
    }

    /// Finds disk blocks for all of `write`, if it is whole blocks that should go straight there.
    /// The host then writes them, as it does a read's. Otherwise it is for [`Volume::write`].
    #[inline]
    pub fn begin_direct_write(
        &self,
        inode: &Inode<P>,
        write: &mut Write,
    ) -> Option<DirectWrite<P>> {
        self.tiering.begin_direct_write(inode, write)
    }

    /// Ends a write whose pieces are no longer in flight. If all of it `is_written`, it takes
    /// effect, as far as it can. What remains of `write` is for [`Volume::write`].
    pub fn end_direct_write(
        &self,
        inode: &Inode<P>,
        write: &mut Write,
        direct: DirectWrite<P>,
        is_written: bool,
    ) -> Result {
        self.tiering
            .end_direct_write(inode, write, direct, is_written)
    }

    /// Has `install` map a direct mapping's blocks while they are locked, and returns what it does.
    ///
    /// A fault beyond the end of the file gives [`crate::Error::PastEnd`].
    pub fn fault<T>(
        &self,
        inode: &Inode<P>,
        fault: Fault,
        mut install: impl FnMut(Mapping<'_>) -> T,
    ) -> Result<T> {
        self.tiering.fault(inode, fault, |mapping| {
            if fault.huge && matches!(mapping, Mapping::Pm(_)) {
                self.store().stats().add(Counter::HugeFaults, 1);
            }
            install(mapping)
        })
    }

    /// Does all the waiting that a fault needs, and maps nothing.
    pub fn prepare_fault(&self, inode: &Inode<P>, fault: Fault) -> Result {
        let may_wait = true;
        self.tiering
            .fault(inode, Fault { may_wait, ..fault }, |_| ())
    }

    /// Gives the holes in `bytes` blocks that read as zeros: on a disk, unless the file is pinned
    /// to PM or no disk has room. If `extend`, the file grows to include `bytes`.
    ///
    /// If it fails, some of the holes may have blocks.
    pub fn preallocate(
        &self,
        inode: &Inode<P>,
        bytes: Range<u64>,
        extend: bool,
        time: Time,
    ) -> Result {
        let mut blocks = FileOp::new(self.store(), inode)?.check_preallocation(&bytes)?;
        let size = if extend { bytes.end } else { 0 };
        loop {
            blocks.start = self.change_file(inode, |op| op.preallocate(&blocks, size, time))?;
            if blocks.is_empty() {
                return Ok(());
            }
        }
    }

    /// Makes `bytes` a hole, keeping the size. Works on a full volume, unless it has to zero part
    /// of a block on a disk.
    pub fn punch_hole(&self, inode: &Inode<P>, bytes: Range<u64>, time: Time) -> Result {
        self.change_file(inode, |op| op.punch_hole(bytes.clone(), time))
    }

    /// Removes `bytes`, which are whole blocks before the last, and closes the gap.
    pub fn collapse_range(&self, inode: &Inode<P>, bytes: Range<u64>, time: Time) -> Result {
        self.change_file(inode, |op| op.shift(bytes.end, bytes.start, time))
    }

    /// Makes `bytes`, which are whole blocks, a new hole before what lay from their start on.
    pub fn insert_range(&self, inode: &Inode<P>, bytes: Range<u64>, time: Time) -> Result {
        self.change_file(inode, |op| op.shift(bytes.start, bytes.end, time))
    }

    /// Whether reading `blocks` would need a disk, were nothing cached.
    pub fn has_disk_data(&self, inode: &Inode<P>, blocks: Range<u64>) -> bool {
        inode.file().is_ok_and(|file| {
            file.is_unsynced(blocks.clone())
                || file.homes(blocks).any(|it| it.extent.is_disk_data())
        })
    }

    /// A file as its cache sees it.
    #[inline]
    pub fn backing<'a>(&'a self, inode: &'a Inode<P>) -> Result<impl Backing + 'a> {
        FileOp::new(self.store(), inode)
    }

    /// The first extent at or after `block`, cut to start no earlier.
    pub fn next_extent(&self, inode: &Inode<P>, block: u64) -> Result<Option<FileExtent>> {
        FileOp::new(self.store(), inode)?.next_extent(block)
    }

    /// How many of `bytes` lie on a disk and have an overlay in PM, clean or dirty.
    pub fn overlaid_bytes(&self, inode: &Inode<P>, bytes: Range<u64>) -> Result<u64> {
        Ok(FileOp::new(self.store(), inode)?.overlaid_bytes(bytes))
    }

    /// The first byte at or after `offset` that is data, or in a hole. The end counts as a hole.
    pub fn seek(&self, inode: &Inode<P>, offset: u64, seek: Seek) -> Result<u64> {
        FileOp::new(self.store(), inode)?.seek(offset, seek)
    }

    /// What the predictors think of the file.
    pub fn prediction(&self, inode: &Inode<P>) -> Result<Prediction> {
        self.tiering.predictor().prediction(inode)
    }

    fn change_file<T>(
        &self,
        inode: &Inode<P>,
        change: impl Fn(&FileOp<'_, P>) -> Result<T>,
    ) -> Result<T> {
        let done = self
            .tiering
            .with_room(|| self.tiering.on_file(inode, &change))?;
        self.tiering.review_log(inode);
        Ok(done)
    }
}
