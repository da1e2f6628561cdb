// SPDX-License-Identifier: GPL-2.0

//! The kinds of device that cannot hold a volume, in the words of both mkfs and the module.

use super::BLOCK_SIZE;
use core::fmt;

/// Why a device cannot be a member. It displays as the end of a line that starts with the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unfit {
    /// It is to be PM, and cannot be mapped.
    NoDax,
    /// It is a partition of PM that does not consist of whole pages.
    Unaligned,
    /// Stores to it are not durable until it is flushed.
    NeedsFlush,
    /// It is PM under device-mapper, which can move it while it is mapped.
    Stacked,
    /// It is a disk with sectors of so many bytes, which is more than a block.
    LargeSectors(u64),
    /// It is a disk that must be written in sequence.
    Zoned,
}

impl fmt::Display for Unfit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoDax => {
                "does not support DAX; the first device must be persistent memory in fsdax mode"
            }
            Self::Unaligned => {
                "does not support DAX, because its start or its size is not a multiple of 4 KiB"
            }
            Self::NeedsFlush => "is not synchronous PM: its stores need a device flush",
            Self::Stacked => {
                "is under device-mapper, where a change of table would lose writes to PM; \
                 use a namespace, or a partition of one"
            }
            Self::LargeSectors(bytes) => {
                return write!(f, "has sectors of {bytes} bytes; {BLOCK_SIZE} is the most")
            }
            Self::Zoned => {
                "is a zoned disk, which cannot be written at random; use it through dm-zoned"
            }
        })
    }
}
