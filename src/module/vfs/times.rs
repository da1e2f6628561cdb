// SPDX-License-Identifier: GPL-2.0

//! Showing the time of a change, once the engine has logged it.
//!
//! A `stat` during the change may have seen that very time. The inode then takes a later one, which
//! writeback logs.

use crate::platform::Inode;
use tpfs_engine::format::Time;

/// The time for a change to all of `inodes`.
pub(super) fn now<'a>(inodes: impl IntoIterator<Item = &'a Inode>) -> Time {
    inodes
        .into_iter()
        .map(Inode::now)
        .fold(Time::MIN, Time::max)
}

/// Sets mtime and ctime.
#[inline]
pub(super) fn modified(inode: &Inode, time: Time) {
    if let Some(later) = inode.set_modified(time) {
        inode.data().touch_mtime(later);
        inode.mark_dirty();
    }
}

/// Sets the ctime.
pub(super) fn changed(inode: &Inode, time: Time) {
    keep_ctime(inode, inode.set_changed(time));
}

/// Passes on the later ctime that the inode has taken, if any.
pub(super) fn keep_ctime(inode: &Inode, later: Option<Time>) {
    if let Some(later) = later {
        inode.data().touch_ctime(later);
        inode.mark_dirty();
    }
}
