// SPDX-License-Identifier: GPL-2.0

//! The guard: what keeps other programs from taking a member for blank.
//!
//! It is the protective partition table of a GPT disk, with no GPT behind it. Programs that
//! overwrite devices respect that, the kernel makes no partition of it, and it is the same for any
//! size of device or of sector.

use super::BLOCK_BYTES;
use core::ops::Range;

/// Where the guard lies in a member's first block. The table starts with the two zeros before it.
pub const GUARD_PLACE: Range<usize> = 448..512;

/// One entry, of type 0xEE, that covers all from sector 1 on; and the table's signature.
pub const GUARD: [u8; 64] = {
    let mut guard = [0; 64];
    let entry = [0x02, 0, 0xee, 0, 0, 0, 1, 0, 0, 0, 0xff, 0xff, 0xff, 0xff];
    let mut at = 0;
    while at < entry.len() {
        guard[at] = entry[at];
        at += 1;
    }
    (guard[62], guard[63]) = (0x55, 0xaa);
    guard
};

/// These stay zero. mkswap spares a partition table and all before it, and signs here instead.
pub(super) const BLOCK_END: Range<usize> = BLOCK_BYTES - 8..BLOCK_BYTES;

/// What has become of a member's guard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    /// Its volume has no guards.
    Absent,
    /// It is as it was written.
    Standing,
    /// Another program has erased it, or taken the device over.
    Broken,
}

impl Guard {
    /// Judges by what a guarded member has at [`GUARD_PLACE`] and at [`BLOCK_END`].
    pub(super) fn judge(place: &[u8], end: &[u8]) -> Self {
        if place == GUARD && end == [0; 8] {
            Self::Standing
        } else {
            Self::Broken
        }
    }
}
