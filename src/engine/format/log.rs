// SPDX-License-Identifier: GPL-2.0

//! The frame of a log: pages, slots and commit marks.
//!
//! A record is a head slot and the continuation slots after it, which may run on into later
//! pages. The head starts with the commit mark. A continuation starts with a zero word, which is
//! never a mark, so no name or value can pass for a record.

use super::{mix, Checksum, Ino, BLOCK_SIZE};
use crate::{Damage, Result};

/// The size of a slot: one cache line.
pub const SLOT_SIZE: u64 = 64;

/// [`SLOT_SIZE`], as the length of a buffer.
pub const SLOT_BYTES: usize = SLOT_SIZE as usize;

/// The slots in a log page, the header's included.
pub const SLOTS_PER_PAGE: u64 = BLOCK_SIZE / SLOT_SIZE;

/// The offset in a head slot of the checksum, which covers the frame word and the payload.
pub const HEAD_CHECKSUM: usize = 8;

/// The offset in a head slot of the frame word: the record's type, and its length above that.
pub const HEAD_FRAME: usize = 12;

/// The offset of the payload in a head slot.
pub const HEAD_PAYLOAD: usize = 16;

/// The offset of the payload in a continuation slot.
pub const CONTINUATION_PAYLOAD: usize = 8;

/// A word this close to a mark is the mark, damaged, if a whole record follows it. By chance one
/// word in 2^41 is so close, and one in 2^32 of those has the checksum too.
pub const NEAR_MISS_BITS: u32 = 5;

/// The longest payload.
pub const MAX_PAYLOAD: usize = 128 << 10;

/// How many slots a record with `len` bytes of payload takes.
#[inline]
pub const fn slots_for(len: usize) -> u64 {
    let beyond_head = len.saturating_sub(SLOT_BYTES - HEAD_PAYLOAD);
    1 + beyond_head.div_ceil(SLOT_BYTES - CONTINUATION_PAYLOAD) as u64
}

/// The frame word of a record.
#[inline]
pub const fn frame(record_type: u8, len: usize) -> u32 {
    record_type as u32 | ((len as u32) << 8)
}

/// The type and the length in a frame word.
pub fn unframe(frame: u32) -> Result<(u8, usize)> {
    let len = (frame >> 8) as usize;
    if len > MAX_PAYLOAD {
        return Err(Damage::Record.into());
    }
    Ok((frame as u8, len))
}

/// One life of a log, from its creation or compaction to the next. It is random, and a log uses
/// no slot twice within it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epoch(u64);

impl Epoch {
    const BITS: u32 = 47;

    /// The epoch in the low bits of `bits`.
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits & ((1 << Self::BITS) - 1))
    }
}

/// What binds a record to its volume, its inode and its log's epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogKey(pub u64);

impl LogKey {
    /// The key of one life of one log.
    pub const fn new(salt: u64, ino: Ino, epoch: Epoch) -> Self {
        Self(mix(mix(salt ^ ino) ^ epoch.0))
    }

    /// The word that commits a record whose head lies at `offset`.
    #[inline]
    pub const fn mark(self, offset: u64) -> u64 {
        mix(self.0 ^ offset) | 1
    }

    /// The seed of the checksum of a record whose head lies at `offset`.
    #[inline]
    pub const fn seed(self, offset: u64) -> u32 {
        (self.0 >> 32) as u32 ^ (offset / SLOT_SIZE) as u32
    }
}

/// Where a log starts. Storing this one word replaces the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogHead {
    /// In the inode's own slots.
    Inline(Epoch),
    /// In this PM block, whose header gives the epoch.
    Page(u64),
}

impl LogHead {
    const INLINE: u64 = 1 << Epoch::BITS;

    /// The payload of the head word.
    pub const fn encode(self) -> u64 {
        match self {
            Self::Inline(epoch) => Self::INLINE | epoch.0,
            Self::Page(block) => block,
        }
    }

    /// Reads the payload of a head word.
    pub const fn decode(payload: u64) -> Self {
        if payload & Self::INLINE == 0 {
            Self::Page(payload)
        } else {
            Self::Inline(Epoch::from_bits(payload))
        }
    }
}

/// The payload of a link word that leads to no page.
pub const END_OF_LOG: u64 = 0;

/// The offset of the [`PageHeader`] in a log page. The sealed link to the next page precedes it.
pub const PAGE_HEADER_OFFSET: u64 = 8;

/// The size of a [`PageHeader`] on the media.
pub const PAGE_HEADER_SIZE: usize = RawPageHeader::SIZE;

const PAGE_MAGIC: [u8; 4] = *b"TLOG";

on_media! {
    struct RawPageHeader: 32 {
        0 => magic: [u8; 4],
        4 => checksum: u32,
        8 => ino: Ino,
        16 => epoch: u64,
        24 => position: u64,
    }
}

/// Whose a log page is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageHeader {
    /// The owner.
    pub ino: Ino,
    /// The log's epoch.
    pub epoch: Epoch,
    /// How many pages precede it in the log, or did before it was trimmed. So a chain cannot loop.
    pub position: u64,
}

impl PageHeader {
    /// The bytes for PM block `block` of a volume with this salt.
    pub fn encode<C: Checksum>(&self, block: u64, salt: u64) -> [u8; PAGE_HEADER_SIZE] {
        let Self {
            ino,
            epoch,
            position,
        } = *self;
        let mut raw = RawPageHeader {
            magic: PAGE_MAGIC,
            checksum: 0,
            ino,
            epoch: epoch.0,
            position,
        };
        raw.checksum = C::crc32c((salt ^ block) as u32, &raw.encode()[8..]);
        raw.encode()
    }

    /// Checks the bytes found in PM block `block`.
    pub fn decode<C: Checksum>(
        bytes: &[u8; PAGE_HEADER_SIZE],
        block: u64,
        salt: u64,
    ) -> Result<Self> {
        let RawPageHeader {
            ino,
            epoch,
            position,
            ..
        } = RawPageHeader::decode(bytes);
        let header = Self {
            ino,
            epoch: Epoch::from_bits(epoch),
            position,
        };
        if header.encode::<C>(block, salt) != *bytes {
            return Err(Damage::LogPage.into());
        }
        Ok(header)
    }
}

/// The checksum of the part of inode `ino`'s log that is on a disk.
pub fn spill_checksum<C: Checksum>(salt: u64, ino: Ino, bytes: &[u8]) -> u32 {
    C::crc32c(C::crc32c(salt as u32, &ino.to_le_bytes()), bytes)
}
