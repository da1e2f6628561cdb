// SPDX-License-Identifier: GPL-2.0

//! A count of an object's users, for which its owner waits before it frees the object.

use crate::sync::{wait_while, wake_address};
use core::sync::atomic::{
    AtomicU32,
    Ordering::{AcqRel, Acquire, Relaxed, Release},
};

const CLOSED: u32 = 1 << 31;

pub(crate) struct Rundown(AtomicU32);

impl Rundown {
    pub(crate) const fn new() -> Self {
        Self(AtomicU32::new(0))
    }

    /// Counts a user, unless [`Rundown::close`] has been called.
    pub(crate) fn try_enter(&self) -> bool {
        let one_more = |count| (count < CLOSED - 1).then(|| count + 1);
        self.0.fetch_update(Acquire, Relaxed, one_more).is_ok()
    }

    /// Counts a user of an object that is closed only when dropped, which this borrow rules out.
    pub(crate) fn enter(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    /// Ends a use. It takes a pointer because the object may be gone before it returns.
    ///
    /// # Safety
    ///
    /// The caller must have entered `this`, and gives that up.
    pub(crate) unsafe fn leave(this: *const Self) {
        // SAFETY: The caller's use keeps it live until the count falls.
        let (count, before) = unsafe { (&raw const (*this).0, (*this).0.fetch_sub(1, Release)) };
        if before == CLOSED + 1 {
            wake_address(count);
        }
    }

    /// Refuses new users, and waits for the others to leave.
    pub(crate) fn close(&self) {
        let mut count = self.0.fetch_or(CLOSED, AcqRel) | CLOSED;
        while count != CLOSED {
            wait_while(&self.0, count);
            count = self.0.load(Acquire);
        }
    }
}
