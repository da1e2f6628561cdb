// SPDX-License-Identifier: GPL-2.0

//! The kernel's calls, translated for the engine.
//!
//! The engine's inode is the truth. The VFS inode mirrors what the kernel itself looks at, and is
//! updated after each operation has succeeded.

mod admin;
mod attr;
mod create;
mod dir;
mod direct;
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
mod times;
mod xattr;

use crate::{
    errno::{Result, ERESTARTSYS},
    platform::{Body, Inode, SuperBlock, Volume},
};
use core::time::Duration;
use linux::{memory, system};

const PIN_RETRY: Duration = Duration::from_millis(50);

/// The engine's side of an inode, unless its volume has been shut down.
///
/// Each operation comes here before it takes any of the engine's locks, so this is also where it
/// answers for the memory that earlier ones took.
#[inline]
fn engine(inode: &Inode) -> Result<(&Volume, &Body)> {
    memory::settle_charges();
    Ok((inode.sb().data().live()?, inode.data()))
}

/// Repeats a change until no pinned page is in its way.
///
/// A pipe can keep a page for ever. So the engine gives up its locks, which lets readers and movers
/// by, and any signal ends the wait: the kernel then restarts the call if the program goes on.
#[inline]
fn despite_pins<T>(mut change: impl FnMut() -> Result<T>) -> Result<T> {
    loop {
        match change() {
            Err(ERESTARTSYS) if !system::is_signalled() => system::sleep_interruptibly(PIN_RETRY),
            outcome => return outcome,
        }
    }
}

/// Has the PM's driver drain the memory controller's queues, as a sync on ext4 does.
///
/// The platform drains them itself when the power fails, so this only guards against that failing.
/// Where the driver has no way to do it, its flush is a fence, which every commit has had.
#[inline]
fn flush_pm_deeply(sb: &SuperBlock) -> Result {
    if sb.device().has_fua() && !sb.is_read_only() {
        sb.device().flush()?;
    }
    Ok(())
}
