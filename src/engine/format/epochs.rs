// SPDX-License-Identifier: GPL-2.0

//! The epochs that a disk's label may have, by which a stale copy of either side shows.

use super::{lead, Device, Refusal, SuperHeader, BLOCK_SIZE, WORD_PAYLOAD_BITS};

/// Where the bounds start in each of the superblock's two blocks.
const BOUNDS_OFFSET: u64 = 2048;

/// One end of [`Epochs`]. A guarded volume keeps each in a sealed word beside both superblocks.
#[derive(Clone, Copy)]
pub enum Bound {
    /// [`Epochs::least`].
    Least,
    /// [`Epochs::most`].
    Most,
}

impl Bound {
    /// The offset of its word for `device`, in the superblock's block `block`.
    pub fn offset(self, block: u64, device: Device) -> u64 {
        block * BLOCK_SIZE + BOUNDS_OFFSET + device.index() as u64 * 16 + self as u64 * 8
    }
}

/// What PM knows of the epoch in one disk's label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epochs {
    /// The last that is known to be durable there.
    pub least: u64,
    /// The last that may have been written there.
    pub most: u64,
}

impl Epochs {
    /// Those of every disk of a volume without guards, whose labels advance before its superblock.
    pub fn unguarded(header: &SuperHeader) -> Self {
        Self {
            least: header.epoch,
            most: header.epoch.wrapping_add(1),
        }
    }

    /// Refuses a label's epoch if the disk or the PM is an old copy.
    pub fn admit(self, epoch: u64) -> Result<(), Refusal> {
        if is_before(epoch, self.least) {
            return Err(Refusal::StaleDisk);
        }
        if is_before(self.most, epoch) {
            return Err(Refusal::StalePm);
        }
        Ok(())
    }
}

/// Compares epochs in the bits that a sealed word holds.
pub fn is_before(epoch: u64, other: u64) -> bool {
    let unused = u64::BITS - WORD_PAYLOAD_BITS;
    lead(epoch << unused, other << unused) < 0
}
