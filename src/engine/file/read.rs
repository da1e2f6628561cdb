// SPDX-License-Identifier: GPL-2.0

//! Reading a file.

use super::{blocks_of, bytes_of, walk, within, File, MAX_ATOMIC_WRITE};
use crate::{
    format::{Extent, BLOCK_BYTES, BLOCK_SIZE, MAX_FILE_SIZE},
    lock::Access,
    seam::{Disks, Platform, Pm, Sink, Vector},
    Inode, Result, Volume,
};
use core::ops::Range;

/// How many bytes a read took from each kind of place.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sources {
    pub(crate) pm: u64,
    pub(crate) disk: u64,
}

impl<P: Platform> Volume<P> {
    /// Reads up to `len` bytes, and returns how many. It stops only at the end of the file or after
    /// [`MAX_ATOMIC_WRITE`] bytes, and sees each write wholly or not at all.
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
        let file = inode.file()?;
        let end = offset
            .saturating_add(len.min(MAX_ATOMIC_WRITE))
            .min(MAX_FILE_SIZE);
        if offset >= end || offset >= file.size() {
            return Ok(0);
        }
        let locked = self.lock_blocks(file, blocks_of(&(offset..end)), Access::Shared);
        let bytes = within(&(offset..end), &(0..file.size()));
        let stamp = self.stamp();
        let sources = self.copy_out(inode, file, bytes.clone(), direct, stamp, sink)?;
        drop(locked);
        self.note_read(inode, file, sources, stamp);
        Ok(bytes.end - bytes.start)
    }

    /// Runs `work` while `bytes` of the file stay where they are, as starting readahead needs.
    pub fn with_range_held<T>(
        &self,
        inode: &Inode<P>,
        bytes: Range<u64>,
        work: impl FnOnce() -> T,
    ) -> Result<T> {
        let first = bytes.start.min(MAX_FILE_SIZE - 1);
        let blocks = blocks_of(&(first..bytes.end.clamp(first + 1, MAX_FILE_SIZE)));
        let _locked = self.lock_blocks(inode.file()?, blocks, Access::Shared);
        Ok(work())
    }

    /// Hands `sink` what `bytes` now hold, with zeros after the end. The caller holds them.
    #[inline]
    fn copy_or_zero(
        &self,
        inode: &Inode<P>,
        file: &File<P>,
        bytes: Range<u64>,
        sink: &mut impl Sink<P>,
    ) -> Result {
        let present = within(&(0..file.size()), &bytes);
        self.copy_out(inode, file, present.clone(), false, 0, sink)?;
        match bytes.end - present.end {
            0 => Ok(()),
            absent => sink.zero(absent as usize),
        }
    }

    /// Fills `buffer` with what the file now holds from `offset` on. The caller holds that.
    pub(crate) fn copy_to_buffer(
        &self,
        inode: &Inode<P>,
        file: &File<P>,
        offset: u64,
        mut buffer: &mut [u8],
    ) -> Result {
        self.copy_or_zero(
            inode,
            file,
            offset..offset + buffer.len() as u64,
            &mut buffer,
        )
    }

    /// Stores what `bytes` now hold at `offset` in PM. The caller holds them.
    #[inline]
    pub(crate) fn copy_to_pm(
        &self,
        inode: &Inode<P>,
        file: &File<P>,
        bytes: Range<u64>,
        offset: u64,
    ) -> Result {
        if bytes.is_empty() {
            return Ok(());
        }
        self.copy_or_zero(
            inode,
            file,
            bytes,
            &mut PmSink {
                volume: self,
                offset,
            },
        )
    }

    #[inline]
    fn copy_out(
        &self,
        inode: &Inode<P>,
        file: &File<P>,
        bytes: Range<u64>,
        direct: bool,
        read_stamp: u32,
        sink: &mut impl Sink<P>,
    ) -> Result<Sources> {
        let mut sources = Sources::default();
        if bytes.is_empty() {
            return Ok(sources);
        }
        for entry in walk(blocks_of(&bytes), |block| file.locate(block, read_stamp)) {
            let extent = entry.extent;
            let part = within(&bytes_of(&extent.blocks()), &bytes);
            let len = part.end - part.start;
            if !extent.has_data() {
                sink.zero(len as usize)?;
            } else if extent.addr.is_pm() {
                let offset = extent.addr.offset() + part.start % BLOCK_SIZE;
                sink.copy_from_pm(&self.pm, offset, len as usize)?;
                sources.pm += len;
            } else if direct && !file.unsynced.overlaps(extent.blocks()) {
                self.read_uncached(&extent, part, sink)?;
                sources.disk += len;
            } else {
                sink.copy_from_cache(self, inode, part)?;
                sources.disk += len;
            }
        }
        Ok(sources)
    }

    fn read_uncached(&self, extent: &Extent, bytes: Range<u64>, sink: &mut impl Sink<P>) -> Result {
        let mut buffer = P::Vec::try_filled(extent.len as usize * BLOCK_BYTES, 0)?;
        self.disks.read(extent.addr, &mut buffer)?;
        let skip = (bytes.start % BLOCK_SIZE) as usize;
        sink.copy_from(&buffer[skip..][..(bytes.end - bytes.start) as usize])
    }
}

/// Stores what it is given in PM.
struct PmSink<'a, P: Platform> {
    volume: &'a Volume<P>,
    offset: u64,
}

impl<P: Platform> PmSink<'_, P> {
    fn advance(&mut self, len: usize) -> u64 {
        self.offset += len as u64;
        self.offset - len as u64
    }
}

impl<P: Platform> Sink<P> for PmSink<'_, P> {
    fn copy_from_pm(&mut self, pm: &P::Pm, offset: u64, len: usize) -> Result {
        pm.copy(offset, self.advance(len), len)
    }

    fn copy_from(&mut self, bytes: &[u8]) -> Result {
        self.volume.pm.write(self.advance(bytes.len()), bytes);
        Ok(())
    }

    fn zero(&mut self, len: usize) -> Result {
        self.volume.pm.zero(self.advance(len), len);
        Ok(())
    }
}
