// SPDX-License-Identifier: GPL-2.0

//! A volume's persistent memory.

use super::{Inode, Mount, Tpfs};
use crate::errno::for_engine;
use core::ops::Range;
use linux::{fs::DaxLayout, pmem::Pmem};
use tpfs_engine::{
    seam::{Fence, Pm},
    Result,
};

pub(crate) struct KernelPm(pub(crate) Pmem);

impl Pm for KernelPm {
    fn blocks(&self) -> u64 {
        self.0.blocks()
    }

    #[inline]
    fn is_bad(&self, blocks: Range<u64>) -> bool {
        self.0.is_bad(blocks)
    }

    #[inline]
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result {
        self.0.read(offset, buffer).map_err(for_engine)
    }

    #[inline]
    fn write(&self, offset: u64, bytes: &[u8]) {
        self.0.write(offset, bytes);
    }

    #[inline]
    fn write_word(&self, offset: u64, word: u64) {
        self.0.write_word(offset, word);
    }

    fn zero(&self, offset: u64, len: usize) {
        self.0.zero(offset, len);
    }

    fn copy(&self, from: u64, to: u64, len: usize) -> Result {
        self.0.copy(from, to, len).map_err(for_engine)
    }

    #[inline]
    fn fence(&self, _: Fence) {
        self.0.fence();
    }
}

// SAFETY: The engine gives each PM block one owner, and calls `Cache::unmap`, which rounds out to
// huge pages, before it moves or frees a block of a file that is mapped. A fault maps only what
// `Volume::fault` holds locked meanwhile, and a huge one only a run that is in line.
unsafe impl DaxLayout for Tpfs {
    fn pmem(mount: &Mount) -> &Pmem {
        &mount.volume.pm().0
    }

    fn locate(inode: &Inode, block: u64) -> Option<u64> {
        inode.data().pm_block(block)
    }
}
