// SPDX-License-Identifier: GPL-2.0

//! The kernel's side of the engine's seam.

mod buffers;
mod cache;
mod direct_maps;
mod disks;
mod host;
mod mount;
mod movers;
mod page_io;
mod pm;
mod runtime;
mod trace;

pub(crate) use buffers::{ReadBuffer, WriteBuffer};
pub(crate) use cache::{mirror_size, FileCache};
use direct_maps::DirectMaps;
pub(crate) use disks::DiskTable;
pub(crate) use host::KernelHost;
pub(crate) use mount::{Flags, Mount};
pub(crate) use movers::MoverThreads;
pub(crate) use pm::KernelPm;
pub(crate) use runtime::Vec;

use crate::errno::Errno;
use kernel::ffi::CStr;
use linux::fs::{Backlink, FileSystem};
use tpfs_engine::{format, seam::Platform};

const _: () = assert!(format::BLOCK_SIZE == linux::BLOCK_SIZE);
const _: () = assert!(format::HUGE_BLOCKS == linux::fs::HUGE_BLOCKS);

/// The platform that the module gives the engine.
pub(crate) struct Kernel;

impl Platform for Kernel {
    type Pm = KernelPm;
    type Disks = DiskTable;
    type Host = KernelHost;
    type Cache = FileCache;
}

pub(crate) type Volume = tpfs_engine::Volume<Kernel>;

/// The engine's part of an inode.
pub(crate) type Body = tpfs_engine::Inode<Kernel>;

/// The file system that the module gives the kernel.
pub(crate) struct Tpfs;

impl FileSystem for Tpfs {
    const NAME: &'static CStr = c"tpfs";

    type Error = Errno;
    type Data = Mount;
    type InodeData = Body;

    fn backlink(body: &Body) -> Option<&Backlink<Self>> {
        Some(&body.cache().owner)
    }
}

pub(crate) type File = linux::fs::File<Tpfs>;
pub(crate) type Inode = linux::fs::Inode<Tpfs>;
pub(crate) type InodeRef<'a> = linux::fs::InodeRef<'a, Tpfs>;
pub(crate) type SuperBlock<S = linux::fs::Mounted> = linux::fs::SuperBlock<Tpfs, S>;
