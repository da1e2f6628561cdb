// SPDX-License-Identifier: GPL-2.0

//! The kernel's side of the engine's seam.

mod buffers;
mod cache;
mod disks;
mod host;
mod mount;
mod movers;
mod page_io;

pub(crate) use buffers::{ReadBuffer, WriteBuffer};
pub(crate) use cache::FileCache;
pub(crate) use disks::DiskTable;
pub(crate) use host::KernelHost;
pub(crate) use mount::Mount;
pub(crate) use movers::MoverThreads;

use crate::linux::{memory, pmem::Pmem, sync, system};
use core::sync::atomic::AtomicU32;
use tpfs_engine::{format::Checksum, seam::{Platform, Runtime}, Result};

/// The platform that the module gives the engine.
pub(crate) struct Kernel;

pub(crate) type Volume = tpfs_engine::Volume<Kernel>;

/// The engine's part of an inode.
pub(crate) type Body = tpfs_engine::Inode<Kernel>;

impl Platform for Kernel {
    type Pm = Pmem;
    type Disks = DiskTable;
    type Host = KernelHost;
    type Cache = FileCache;
}

impl Checksum for Kernel {
    #[inline]
    fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
        system::crc32c(crc, bytes)
    }

}

impl Runtime for Kernel {
    type Vec<T> = memory::Vec<T>;
    type Mutex<T> = sync::Mutex<T>;
    type Once<T> = memory::Once<T>;

    #[inline]
    fn cpus() -> usize {
        system::possible_cpus() as usize
    }

    #[inline]
    fn cpu() -> usize {
        system::cpu() as usize
    }

    fn wait(word: &AtomicU32, value: u32) -> Result {
        sync::wait_while(word, value);
Ok(())
    }

    fn wake(word: &AtomicU32) {
        sync::wake(word);
    }

    fn relax() {
        system::relax();
    }
}
