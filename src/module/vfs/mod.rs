// SPDX-License-Identifier: GPL-2.0

//! The kernel's calls, translated for the engine.
//!
//! The engine's inode is the truth. The VFS inode mirrors what the kernel itself looks at, and is
//! updated after each operation has succeeded.

mod admin;
mod attr;
mod create;
mod dir;
mod export;
mod file;
mod inode;
mod io;
mod ioctl;
mod mmap;
mod mount;
mod options;
mod superblock;
mod sysfs;
mod xattr;

use crate::{
    errno::Result,
    platform::{Body, Inode, Volume},
};

/// The engine's side of an inode, unless its volume has been shut down.
#[inline]
fn engine(inode: &Inode) -> Result<(&Volume, &Body)> {
    Ok((inode.sb().data().live()?, inode.data()))
}
