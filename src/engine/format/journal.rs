// SPDX-License-Identifier: GPL-2.0

//! The data journal's area: a superblock, a header for each block, and the blocks.
//!
//! A journal block counts once a committed record in its file's log names it, so a header need
//! not say whose the block is. It is one sealed word: how often the block has been written.

use super::{Checksum, Uuid};

/// The size of a journal block's header.
pub const JOURNAL_HEADER_SIZE: u64 = 8;

on_media! {
    /// The journal's superblock. It never changes.
    pub struct JournalSuperblock: 40 {
        0 => magic: [u8; 8],
        8 => volume: Uuid,
        24 => blocks: u64,
        32 => header_size: u32,
        36 => checksum: u32,
    }
}

impl JournalSuperblock {
    /// The superblock of a journal of `blocks` data blocks in `volume`.
    pub fn new<C: Checksum>(volume: Uuid, blocks: u64) -> Self {
        let header_size = JOURNAL_HEADER_SIZE as u32;
        let mut new = Self {
            magic: *b"TPFS-NJS",
            volume,
            blocks,
            header_size,
            checksum: 0,
        };
        new.checksum = C::crc32c(!0, &new.encode()[..Self::SIZE - 4]);
        new
    }
}
