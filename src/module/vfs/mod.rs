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

pub(crate) use inode::get_inode;
pub(crate) use mount::{mount, prepare_unmount, remount};
pub(crate) use options::{parse_option, Flags, Options};
pub(crate) use sysfs::{Knob, SysfsRoot};
pub(crate) use xattr::{get_xattr, list_xattrs, set_xattr};

use crate::{
    linux::{errno::Result, inode::Inode},
    platform::{Body, Volume},
};

/// The engine's side of an inode, unless its volume has been shut down.
#[inline]
fn engine(inode: &Inode) -> Result<(&Volume, &Body)> {
    Ok((inode.mount().live()?, inode.body()?))
}
