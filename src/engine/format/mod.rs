// SPDX-License-Identifier: GPL-2.0

//! What lies on the media. `docs/format.md` draws it.
//!
//! Everything is little-endian. Decoding checks what can be checked without other objects.

mod addr;
mod epochs;
mod extent;
mod field;
mod guard;
mod inode;
mod journal;
mod label;
mod layout;
mod log;
mod payload;
mod record;
mod saved_space;
mod superblock;
mod transaction;
mod unfit;
mod word;

pub use addr::{Addr, Device, DeviceSet, Run, Tier, MAX_DEVICES, MAX_DEVICE_BLOCKS, MAX_TIERS};
pub use epochs::*;
pub use extent::*;
pub use field::{Field, U48};
pub use guard::*;
pub use inode::*;
pub use journal::*;
pub use label::*;
pub use layout::*;
pub use log::*;
pub use payload::MAX_RECORD_EXTENTS;
pub use record::*;
pub use saved_space::*;
pub use superblock::*;
pub use transaction::*;
pub use unfit::Unfit;
pub use word::{mix, seal, unseal, WORD_PAYLOAD_BITS};

/// The size of a block on every device.
pub const BLOCK_SIZE: u64 = 4096;

/// [`BLOCK_SIZE`], as the length of a buffer.
pub const BLOCK_BYTES: usize = BLOCK_SIZE as usize;

/// The blocks in a huge page.
pub const HUGE_BLOCKS: u64 = 512;

/// One past the last block that a file can have.
pub const MAX_FILE_BLOCKS: u64 = (1 << 40) - 1;

/// The largest size of a file: just under 4 PiB.
pub const MAX_FILE_SIZE: u64 = MAX_FILE_BLOCKS * BLOCK_SIZE;

/// Nanoseconds since 1970, signed: the years 1678 to 2262.
pub type Time = i64;

/// The nanoseconds in a second.
pub const SECOND: Time = 1_000_000_000;

/// The checksum of all metadata. Each platform has a fast way to compute it.
pub trait Checksum {
    /// Continues a CRC-32C, with no inversion before or after.
    fn crc32c(crc: u32, bytes: &[u8]) -> u32;
}

/// A universally unique identifier, in the byte order of its text form.
pub type Uuid = [u8; 16];

/// Displays a [`Uuid`] in its usual text form.
pub struct DisplayUuid(pub Uuid);

impl core::fmt::Display for DisplayUuid {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        for (index, byte) in self.0.iter().enumerate() {
            let dash = if matches!(index, 4 | 6 | 8 | 10) {
                "-"
            } else {
                ""
            };
            write!(f, "{dash}{byte:02x}")?;
        }
        Ok(())
    }
}
