// SPDX-License-Identifier: GPL-2.0

//! The free space saved at unmount: a chain of PM blocks that are themselves free.

use super::{Addr, Ino, InodePlace, Run, BLOCK_BYTES, U48};
use crate::{Damage, Result};

on_media! {
    /// The start of a page of saved space. Its items follow.
    pub struct SavedPageHeader: 32 {
        /// Covers the rest of the header and the items. Seeded with the salt and the block.
        0 => pub checksum: u32,
        /// How many items the page holds.
        4 => pub items: u32,
        /// The next page, or 0.
        8 => pub next: u64,
        /// The superblock's epoch.
        16 => pub epoch: u64,
        /// How many pages precede it. So a chain cannot loop.
        24 => pub position: u64,
    }
}

on_media! {
    struct RawItem: 16 {
        0 => kind: u16,
        2 => place: U48,
        8 => value: u64,
    }
}

/// The size of a [`SavedItem`] on the media.
pub const SAVED_ITEM_SIZE: usize = RawItem::SIZE;

/// The most items in a page.
pub const SAVED_PAGE_ITEMS: usize = (BLOCK_BYTES - SavedPageHeader::SIZE) / RawItem::SIZE;

/// One fact that a scan would otherwise have to find.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SavedItem {
    /// These blocks are free.
    Free(Run),
    /// An inode page has free inodes.
    FreeInodes {
        /// The PM block.
        page: u64,
        /// A bit for each free inode.
        mask: u64,
    },
    /// So many inodes are in use.
    InodeCount(u64),
    /// So many PM blocks are kept free for removing names.
    UnlinkReserve(u64),
    /// This inode lies there, away from its home.
    Guest(Ino, InodePlace),
    /// A free block of PM holds a copy of a disk's. These come after the free blocks.
    Overlay {
        /// The PM block.
        block: u64,
        /// The disk block.
        home: Addr,
        /// How often that had been read lately.
        heat: u8,
    },
    /// These blocks of the journal's area hold latest versions.
    Journalled(Run),
    /// This file may have journalled blocks.
    JournalOwner(Ino),
    /// The journal has borrowed so many blocks.
    Borrowed(u64),
}

impl SavedItem {
    /// The bytes on the media.
    pub fn encode(self) -> [u8; SAVED_ITEM_SIZE] {
        let (kind, place, value) = match self {
            Self::Free(run) => (1, run.addr.bits(), run.len),
            Self::FreeInodes { page, mask } => (2, page, mask),
            Self::InodeCount(count) => (3, 0, count),
            Self::UnlinkReserve(blocks) => (4, 0, blocks),
            Self::Guest(ino, place) => (5, place.ino(), ino),
            Self::Overlay { block, home, heat } => {
                (8, block, home.bits() | (u64::from(heat) << 56))
            }
            Self::Journalled(run) => (6, run.addr.bits(), run.len),
            Self::JournalOwner(ino) => (7, 0, ino),
            Self::Borrowed(blocks) => (9, 0, blocks),
        };
        RawItem {
            kind,
            place: U48(place),
            value,
        }
        .encode()
    }

    /// Reads an item. Its values are still to be checked against the volume.
    pub fn decode(bytes: &[u8; SAVED_ITEM_SIZE]) -> Result<Self> {
        let RawItem {
            kind,
            place: U48(place),
            value,
        } = RawItem::decode(bytes);
        match kind {
            1 => Ok(Self::Free(Run {
                addr: Addr::from_bits(place),
                len: value,
            })),
            2 => Ok(Self::FreeInodes {
                page: place,
                mask: value,
            }),
            3 => Ok(Self::InodeCount(value)),
            4 => Ok(Self::UnlinkReserve(value)),
            5 => Ok(Self::Guest(value, InodePlace::of(place))),
            8 => Ok(Self::Overlay {
                block: place,
                home: Addr::from_bits(value),
                heat: (value >> 56) as u8,
            }),
            6 => Ok(Self::Journalled(Run {
                addr: Addr::from_bits(place),
                len: value,
            })),
            7 => Ok(Self::JournalOwner(value)),
            9 => Ok(Self::Borrowed(value)),
            _ => Err(Damage::SavedSpace.into()),
        }
    }
}
