// SPDX-License-Identifier: GPL-2.0

//! Direct I/O: the engine says where bytes lie, and the host moves them while it holds no lock.

use super::{Platform, Sink};
use crate::{
    format::{Addr, BLOCK_SIZE},
    Error, Result,
};

/// Bytes of a file that are consecutive on one disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DiskPiece {
    /// Where they start in the file.
    pub offset: u64,
    /// How many they are.
    pub len: u64,
    /// The block that holds the first.
    pub addr: Addr,
}

impl DiskPiece {
    pub(crate) const NONE: Self = Self {
        offset: 0,
        len: 0,
        addr: Addr::pm(0),
    };

    /// Where they start on the disk.
    #[inline]
    pub fn disk_offset(&self) -> u64 {
        self.addr.offset() + self.offset % BLOCK_SIZE
    }
}

/// The destination of a direct read.
pub trait DirectSink<P: Platform>: Sink<P> {
    /// Passes over `len` bytes, which a [`DiskPiece`] will fill.
    fn skip(&mut self, len: usize) -> Result;
}

impl<P: Platform> DirectSink<P> for &mut [u8] {
    fn skip(&mut self, len: usize) -> Result {
        *self = core::mem::take(self).get_mut(len..).ok_or(Error::Fault)?;
        Ok(())
    }
}
