// SPDX-License-Identifier: GPL-2.0

//! Callers' buffers, as the engine's sources and sinks.

use super::{FileCache, Kernel};
use crate::linux::{file::File, iov::IovIter, pmem::Pmem};
use core::ops::Range;
use tpfs_engine::{
    seam::{Backing, Sink, Source},
    Result,
};

/// The bytes of a write.
pub(crate) struct WriteBuffer<'a>(pub(crate) &'a IovIter);

impl Source<Kernel> for WriteBuffer<'_> {
    #[inline]
    fn copy_to_pm(&mut self, pm: &Pmem, offset: u64, len: usize) -> Result {
        self.0.read_to_pm(pm, offset, len)
    }

    #[inline]
    fn copy_to(&mut self, buffer: &mut [u8]) -> Result {
        self.0.read(buffer)
    }
}

/// The destination of a read from `file`, whose readahead it drives.
pub(crate) struct ReadBuffer<'a> {
    pub(crate) iter: &'a IovIter,
    pub(crate) file: &'a File,
}

impl Sink<Kernel> for ReadBuffer<'_> {
    #[inline]
    fn copy_from_pm(&mut self, pm: &Pmem, offset: u64, len: usize) -> Result {
        self.iter.write_from_pm(pm, offset, len)
    }

    #[inline]
    fn copy_from_cache(&mut self, cache: &FileCache, backing: &impl Backing, bytes: Range<u64>) -> Result {
        cache.visit(backing, bytes, Some(self.file), |piece| self.iter.write(piece))
    }

    fn copy_from(&mut self, bytes: &[u8]) -> Result {
        self.iter.write(bytes)
    }

    fn zero(&mut self, len: usize) -> Result {
        self.iter.write_zeros(len)
    }
}
