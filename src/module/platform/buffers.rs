// SPDX-License-Identifier: GPL-2.0

//! Callers' buffers, as the engine's sources and sinks.

use super::{File, FileCache, Kernel, KernelPm};
use crate::errno::for_engine;
use core::ops::Range;
use linux::{
    fs::FolioRef,
    iov::{self, IovIter},
};
use tpfs_engine::{
    format::BLOCK_SIZE,
    seam::{Backing, DirectSink, Sink, Source},
    Error, Result,
};

/// The bytes of a write.
pub(crate) struct WriteBuffer<'a>(pub(crate) &'a IovIter<iov::Source>);

impl Source<Kernel> for WriteBuffer<'_> {
    #[inline]
    fn copy_to_pm(&mut self, pm: &KernelPm, offset: u64, len: usize) -> Result {
        self.0.read_to_pm(&pm.0, offset, len).map_err(for_engine)
    }

    #[inline]
    fn copy_to(&mut self, buffer: &mut [u8]) -> Result {
        self.0.read(buffer).map_err(for_engine)
    }
}

/// The destination of a read from `file`, whose readahead it drives.
pub(crate) struct ReadBuffer<'a> {
    pub(crate) iter: &'a IovIter<iov::Dest>,
    pub(crate) file: &'a File,
    pub(crate) may_wait: bool,
    /// Whether to wait for a disk there and then. Otherwise a miss gives [`Error::WouldBlock`], so
    /// that the reader can wait with no lock held.
    pub(crate) waits_locked: bool,
    /// The first block that was missed, or that calls for more readahead.
    pub(crate) wanted: Option<u64>,
}

impl Sink<Kernel> for ReadBuffer<'_> {
    #[inline]
    fn may_wait(&self) -> bool {
        self.may_wait
    }

    #[inline]
    fn copy_from_pm(&mut self, pm: &KernelPm, offset: u64, len: usize) -> Result {
        self.iter
            .write_from_pm(&pm.0, offset, len)
            .map_err(for_engine)
    }

    #[inline]
    fn copy_from_cache(
        &mut self,
        cache: &FileCache,
        _: &impl Backing,
        mut bytes: Range<u64>,
    ) -> Result {
        let pages = cache.pages().ok_or(Error::Invalid)?;
        while !bytes.is_empty() {
            let block = bytes.start / BLOCK_SIZE;
            let folio = match pages.get(block).filter(FolioRef::is_valid) {
                Some(folio) => folio,
                None if self.waits_locked => {
                    let blocks = block..bytes.end.div_ceil(BLOCK_SIZE);
                    pages.read(&blocks, None).map_err(for_engine)?
                }
                None => {
                    self.wanted.get_or_insert(block);
                    return Err(Error::WouldBlock);
                }
            };
            if folio.is_marked() {
                self.wanted.get_or_insert(block);
            }
            let held = folio.blocks();
            let end = bytes.end.min(held.end * BLOCK_SIZE);
            // To go on through a folio is not to use it again.
            let goes_on = self.file.note_read(end) == bytes.start;
            if !goes_on || bytes.start == held.start * BLOCK_SIZE {
                folio.mark_accessed();
            }
            folio
                .copy_to(bytes.start..end, self.iter)
                .map_err(for_engine)?;
            bytes.start = end;
        }
        Ok(())
    }

    fn copy_from(&mut self, bytes: &[u8]) -> Result {
        self.iter.write(bytes).map_err(for_engine)
    }

    fn zero(&mut self, len: usize) -> Result {
        self.iter.write_zeros(len).map_err(for_engine)
    }
}

impl DirectSink<Kernel> for ReadBuffer<'_> {
    #[inline]
    fn skip(&mut self, len: usize) -> Result {
        self.iter.skip(len).map_err(for_engine)
    }
}
