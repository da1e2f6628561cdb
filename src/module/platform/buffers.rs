// SPDX-License-Identifier: GPL-2.0

//! Callers' buffers, as the engine's sources and sinks.

use super::{File, FileCache, Kernel, KernelPm};
use crate::errno::for_engine;
use core::ops::Range;
use linux::iov::{self, IovIter};
use tpfs_engine::{
    seam::{Backing, Sink, Source},
    Result,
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
        backing: &impl Backing,
        bytes: Range<u64>,
    ) -> Result {
        cache.visit(backing.size(), bytes, Some(self.file), |folio, bytes| {
            folio.copy_to(bytes, self.iter).map_err(for_engine)
        })
    }

    fn copy_from(&mut self, bytes: &[u8]) -> Result {
        self.iter.write(bytes).map_err(for_engine)
    }

    fn zero(&mut self, len: usize) -> Result {
        self.iter.write_zeros(len).map_err(for_engine)
    }
}
