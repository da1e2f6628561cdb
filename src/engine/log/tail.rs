// SPDX-License-Identifier: GPL-2.0

//! The end of a log, where writers reserve slots with one atomic add.

use crate::{
    atomic::{Acquire, AtomicU64, Relaxed, Release},
    format::{SLOTS_PER_PAGE, SLOT_SIZE},
};

/// Room for every thread to overshoot the end at once.
const COUNT_BITS: u32 = 24;
const COUNT_MASK: u64 = (1 << COUNT_BITS) - 1;

/// The high bits are the slot number at which the current run of slots ends. The low bits count
/// up to [`SLOTS_PER_PAGE`] as the run fills, and past it when reservations fail.
pub(super) struct Tail(AtomicU64);

impl Tail {
    /// A tail with `slots` free slots from `offset` on.
    pub(super) fn new(offset: u64, slots: u64) -> Self {
        let end = offset / SLOT_SIZE + slots;
        Self(AtomicU64::new(
            (end << COUNT_BITS) | (SLOTS_PER_PAGE - slots),
        ))
    }

    /// Reserves consecutive slots, and returns the offset of the first.
    #[inline]
    pub(super) fn reserve(&self, slots: u64) -> Option<u64> {
        if slots >= SLOTS_PER_PAGE {
            return None;
        }
        let tail = self.0.fetch_add(slots, Acquire);
        let free = SLOTS_PER_PAGE
            .checked_sub(tail & COUNT_MASK)
            .filter(|&free| free >= slots)?;
        Some(((tail >> COUNT_BITS) - free) * SLOT_SIZE)
    }

    /// Moves on to other slots. The caller holds the chain's mutex.
    pub(super) fn copy_from(&self, other: &Self) {
        self.0.store(other.0.load(Relaxed), Release);
    }

    /// Follows its slots, which now end at `offset`. Nobody else may be using the log.
    pub(super) fn move_end(&self, offset: u64) {
        let count = self.0.load(Relaxed) & COUNT_MASK;
        self.0
            .store(((offset / SLOT_SIZE) << COUNT_BITS) | count, Release);
    }

    /// Keeps failures from overflowing the count. The caller holds the chain's mutex.
    pub(super) fn forget_overshoot(&self) {
        let tail = self.0.load(Relaxed);
        if tail & COUNT_MASK > SLOTS_PER_PAGE {
            self.0.store((tail & !COUNT_MASK) | SLOTS_PER_PAGE, Relaxed);
        }
    }
}
