// SPDX-License-Identifier: GPL-2.0

//! File handles, for NFS and `open_by_handle_at`.

use super::{engine, flush_pm_deeply, inode::get_inode};
use crate::{
    errno::Result,
    platform::{Inode, InodeRef, SuperBlock, Tpfs},
};
use linux::fs::ExportOperations;

impl ExportOperations for Tpfs {
    fn inode_by_number(sb: &SuperBlock, ino: u64) -> Result<InodeRef<'_>> {
        get_inode(sb, ino)
    }

    fn parent(dir: &Inode) -> Result<InodeRef<'_>> {
        get_inode(dir.sb(), dir.data().attr().parent)
    }

    /// Names and attributes are durable already, so NFS need not wait for cached data.
    fn commit_metadata(inode: &Inode) -> Result {
        engine(inode)?;
        flush_pm_deeply(inode.sb())
    }
}
