// SPDX-License-Identifier: GPL-2.0

//! An inode's times.
//!
//! They are multigrain: a change gets the time of the last clock tick, unless someone has seen the
//! ctime and would not see it move. Then it gets a finer one.
//!
//! A file system that logs a time with each change needs it first. So it asks [`Inode::now`], makes
//! the change, and only then tells the inode.

use super::{FileSystem, Inode};
use crate::{
    bindings::{self, I_CTIME_QUERIED},
    time::{from_parts, from_timespec, to_timespec, Time},
};
use core::sync::atomic::{
    AtomicU32,
    Ordering::{Acquire, SeqCst},
};

impl<F: FileSystem> Inode<F> {
    /// The time for the inode's next change. A change to several takes the latest of theirs.
    #[inline]
    pub fn now(&self) -> Time {
        // SAFETY: The inode is live.
        from_timespec(unsafe { bindings::shim_inode_next_ctime(self.raw()) })
    }

    /// When it was read.
    pub fn atime(&self) -> Time {
        from_parts(get!(self, i_atime_sec), get!(self, i_atime_nsec))
    }

    /// When its contents changed.
    #[inline]
    pub fn mtime(&self) -> Time {
        from_parts(get!(self, i_mtime_sec), get!(self, i_mtime_nsec))
    }

    /// When anything about it changed.
    pub fn ctime(&self) -> Time {
        from_parts(
            get!(self, i_ctime_sec),
            get!(self, i_ctime_nsec) & !I_CTIME_QUERIED,
        )
    }

    pub(super) fn init_times(&self, atime: Time, mtime: Time, ctime: Time) {
        self.set_atime(atime);
        self.set_mtime(mtime);
        // SAFETY: The inode is live.
        unsafe { bindings::inode_set_ctime_to_ts(self.raw(), to_timespec(ctime)) };
    }

    pub(super) fn set_atime(&self, time: Time) {
        let time = to_timespec(time);
        set!(self, i_atime_sec = time.tv_sec);
        set!(self, i_atime_nsec = time.tv_nsec as u32);
    }

    pub(super) fn set_mtime(&self, time: Time) {
        let time = to_timespec(time);
        set!(self, i_mtime_sec = time.tv_sec);
        set!(self, i_mtime_nsec = time.tv_nsec as u32);
    }

    /// Sets the ctime for a change that has been made at `time`, storing nothing if it is so.
    ///
    /// If `time` has been seen or overtaken meanwhile, a later one may be needed. That is returned,
    /// for the file system to keep in its place.
    #[inline]
    #[must_use]
    pub fn set_changed(&self, time: Time) -> Option<Time> {
        let (ctime, is_new) = self.advance_ctime(time);
        (is_new && ctime != time).then_some(ctime)
    }

    /// Like [`Inode::set_changed`], for the mtime as well.
    #[inline]
    #[must_use]
    pub fn set_modified(&self, time: Time) -> Option<Time> {
        let (ctime, mut is_new) = self.advance_ctime(time);
        if self.mtime() != ctime {
            self.set_mtime(ctime);
            is_new = true;
        }
        (is_new && ctime != time).then_some(ctime)
    }

    /// Returns the ctime, and whether this stored it.
    #[inline]
    fn advance_ctime(&self, mut time: Time) -> (Time, bool) {
        // SAFETY: The field is aligned, and the kernel too changes it atomically.
        let word = unsafe { AtomicU32::from_ptr(&raw mut (*self.raw()).i_ctime_nsec) };
        loop {
            let old = word.load(Acquire);
            let was_seen = old & I_CTIME_QUERIED != 0;
            let ctime = from_parts(get!(self, i_ctime_sec), old & !I_CTIME_QUERIED);
            if time < ctime || (time == ctime && was_seen) {
                time = self.now();
            }
            if time == ctime && !was_seen {
                return (time, false);
            }
            let new = to_timespec(time);
            if word
                .compare_exchange(old, new.tv_nsec as u32, SeqCst, Acquire)
                .is_ok()
            {
                set!(self, i_ctime_sec = new.tv_sec);
                return (time, true);
            }
        }
    }
}
