// SPDX-License-Identifier: GPL-2.0

//! The attributes that the VFS keeps in an inode.
//!
//! Superblocks belong to the initial user namespace, where a kernel id is the id itself.

use super::{FileSystem, Inode};
use crate::{bindings, error::check, time::Time};
use core::sync::atomic::{
    AtomicI64,
    Ordering::{Relaxed, SeqCst},
};
use kernel::error::Result;

/// Each `FS_IOC_GETFLAGS` flag that the VFS enforces, and its bit in `i_flags`.
const ENFORCED_FLAGS: [(u32, u32); 5] = [
    (bindings::FS_SYNC_FL, bindings::S_SYNC),
    (bindings::FS_IMMUTABLE_FL, bindings::S_IMMUTABLE),
    (bindings::FS_APPEND_FL, bindings::S_APPEND),
    (bindings::FS_NOATIME_FL, bindings::S_NOATIME),
    (bindings::FS_DIRSYNC_FL, bindings::S_DIRSYNC),
];

const PERMISSION_BITS: u16 = 0o7777;

wrapper! {
    /// How the mount that an operation came through maps user and group ids.
    Idmap(mnt_idmap)
}

/// The attributes that an inode starts with.
pub struct Attributes {
    /// Its mode. The type in it is ignored.
    pub mode: u16,
    /// Its owner.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// Its `st_nlink`.
    pub links: u32,
    /// Its size.
    pub size: u64,
    /// Its `FS_IOC_GETFLAGS` word.
    pub flags: u32,
    /// When it was read.
    pub atime: Time,
    /// When its contents changed.
    pub mtime: Time,
    /// When anything about it changed.
    pub ctime: Time,
}

impl<F: FileSystem> Inode<F> {
    pub(super) fn set_attributes(&self, attributes: &Attributes) {
        self.set_permissions(attributes.mode);
        set!(self, i_uid.val = attributes.uid);
        set!(self, i_gid.val = attributes.gid);
        self.set_link_count(attributes.links);
        self.update_size(|_| attributes.size);
        self.init_times(attributes.atime, attributes.mtime, attributes.ctime);
        if attributes.flags != 0 {
            self.set_flags(attributes.flags);
        }
    }

    /// Its type and permissions.
    pub fn mode(&self) -> u16 {
        get!(self, i_mode)
    }

    /// Changes its mode, but not its type.
    pub fn set_permissions(&self, mode: u16) {
        set!(
            self,
            i_mode = (self.mode() & !PERMISSION_BITS) | (mode & PERMISSION_BITS)
        );
    }

    /// Its `st_nlink`.
    pub fn link_count(&self) -> u32 {
        get!(self, __bindgen_anon_1.i_nlink)
    }

    /// Sets its `st_nlink`. With none, it is deleted once nobody uses it.
    pub fn set_link_count(&self, count: u32) {
        // SAFETY: The inode is live.
        unsafe { bindings::set_nlink(self.raw(), count) };
    }

    /// The blocks that its size reaches into.
    pub(super) fn size_in_blocks(&self) -> u64 {
        (get!(self, i_size) as u64).div_ceil(crate::BLOCK_SIZE)
    }

    /// Makes its size what `wanted` says of it, however many threads do so at once.
    #[inline]
    pub fn update_size(&self, wanted: impl Fn(u64) -> u64) {
        // SAFETY: The field is aligned, and on 64 bits the kernel reads and writes it whole.
        let size = unsafe { AtomicI64::from_ptr(&raw mut (*self.raw()).i_size) };
        loop {
            let old = size.load(Relaxed);
            let new = wanted(old as u64).min(i64::MAX as u64) as i64;
            if new == old {
                return;
            }
            // Whether or not this wins, what `wanted` says may have changed meanwhile.
            let _ = size.compare_exchange(old, new, SeqCst, Relaxed);
        }
    }

    /// Checks a size that a file is to grow to against the caller's limit.
    pub fn check_new_size(&self, size: u64) -> Result {
        // SAFETY: The inode is live.
        check(unsafe { bindings::inode_newsize_ok(self.raw(), size as i64) })
    }

    /// Has the VFS enforce `FS_IOC_SETFLAGS` flags.
    pub fn set_flags(&self, flags: u32) {
        let (mut bits, mut mask) = (0, 0);
        for (flag, bit) in ENFORCED_FLAGS {
            mask |= bit;
            if flags & flag != 0 {
                bits |= bit;
            }
        }
        // SAFETY: The inode is live.
        unsafe { bindings::inode_set_flags(self.raw(), bits, mask) };
    }

    /// Whether a write could have privileges to remove.
    #[inline]
    pub fn may_have_privileges(&self) -> bool {
        get!(self, i_flags) & bindings::S_NOSEC == 0
    }

    /// Whether every write is to be synchronous, by its flag or the mount's.
    #[inline]
    pub fn is_sync(&self) -> bool {
        get!(self, i_flags) & bindings::S_SYNC != 0 || self.sb().has_flag(bindings::SB_SYNCHRONOUS)
    }

    /// Whether the caller owns it, or may act as if it did.
    pub fn is_owned_by_caller(&self, idmap: &Idmap) -> bool {
        // SAFETY: Both are live.
        unsafe { bindings::inode_owner_or_capable(idmap.raw(), self.raw()) }
    }
}
