// SPDX-License-Identifier: GPL-2.0

//! Inodes: a header slot and the first slots of the log.
//!
//! Any PM data block can hold inodes, and the inode map says which do. An inode's number is its
//! address, so the table grows and shrinks without an index. Only an inode that lies away from that
//! home, as a guest in another's place, has to be looked up.

use super::{seal, Checksum, Time, WordStore, BLOCK_SIZE, SLOT_SIZE, U48};
use crate::{Damage, Result};

/// An inode number: its PM block times 16, plus its place in the block.
pub type Ino = u64;

/// The log slots that lie in the inode.
pub const INLINE_SLOTS: u64 = 4;

/// The PM that an inode takes.
pub const INODE_SIZE: u64 = (1 + INLINE_SLOTS) * SLOT_SIZE;

/// The inodes in a block.
pub const INODES_PER_PAGE: u64 = BLOCK_SIZE / INODE_SIZE;

const INDEX_BITS: u32 = 4;

/// Where an inode lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InodePlace {
    /// The PM block.
    pub page: u64,
    /// The place in the block, below [`INODES_PER_PAGE`] if the inode can exist.
    pub index: u64,
}

impl InodePlace {
    /// The home of inode `ino`, where it lies unless it is a guest elsewhere.
    #[inline]
    pub const fn of(ino: Ino) -> Self {
        Self {
            page: ino >> INDEX_BITS,
            index: ino & ((1 << INDEX_BITS) - 1),
        }
    }

    /// The places of an inode page.
    pub fn all_in(page: u64) -> impl Iterator<Item = Self> {
        (0..INODES_PER_PAGE).map(move |index| Self { page, index })
    }

    /// The number whose home this is.
    #[inline]
    pub const fn ino(self) -> Ino {
        (self.page << INDEX_BITS) | self.index
    }

    /// The offset of the sealed word that holds the [`Tenant`].
    #[inline]
    pub const fn state(self) -> u64 {
        self.page * BLOCK_SIZE + self.index * INODE_SIZE
    }

    /// The offset of the sealed word that holds the [`super::LogHead`].
    #[inline]
    pub const fn head(self) -> u64 {
        self.state() + 8
    }

    /// The offset of the sealed word that links the inline slots to a page.
    #[inline]
    pub const fn next(self) -> u64 {
        self.state() + 16
    }

    /// The offset of the [`Identity`].
    #[inline]
    pub const fn identity(self) -> u64 {
        self.state() + 24
    }

    /// The offset of the first inline slot.
    #[inline]
    pub const fn slots(self) -> u64 {
        self.state() + SLOT_SIZE
    }
}

/// Whether an inode is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InodeState {
    /// Unused. The rest of the inode means nothing.
    Free = 1,
    /// In use and named.
    Live = 2,
    /// Open but nameless. Recovery deletes it.
    Orphan = 3,
}

/// What a state word says: which inode lies in its place, and in what state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tenant {
    /// The inode.
    pub ino: Ino,
    /// Its state.
    pub life: InodeState,
}

impl Tenant {
    const LIFE_BITS: u32 = 2;

    /// The tenant of a place that has none.
    pub const fn none(place: InodePlace) -> Self {
        Self {
            ino: place.ino(),
            life: InodeState::Free,
        }
    }

    /// The store that puts it in `place`.
    #[inline]
    pub fn store_in(self, place: InodePlace) -> WordStore {
        let is_guest = self.life != InodeState::Free && self.ino != place.ino();
        let guest = if is_guest { self.ino } else { 0 };
        let offset = place.state();
        let word = seal(offset, (guest << Self::LIFE_BITS) | self.life as u64);
        WordStore { offset, word }
    }

    /// Checks the payload of the state word of `place`.
    pub fn decode(payload: u64, place: InodePlace) -> Result<Self> {
        let guest = payload >> Self::LIFE_BITS;
        let life = match payload & ((1 << Self::LIFE_BITS) - 1) {
            1 if guest == 0 => InodeState::Free,
            2 => InodeState::Live,
            3 => InodeState::Orphan,
            _ => return Err(Damage::InodeHeader.into()),
        };
        let ino = if guest == 0 { place.ino() } else { guest };
        Ok(Self { ino, life })
    }
}

/// The type of an inode. The values are those of `d_type`, and of `st_mode >> 12`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// A named pipe.
    Fifo = 1,
    /// A character device.
    CharDevice = 2,
    /// A directory.
    Directory = 4,
    /// A block device.
    BlockDevice = 6,
    /// A regular file.
    File = 8,
    /// A symbolic link.
    Symlink = 10,
    /// A socket.
    Socket = 12,
}

impl Kind {
    /// The type with this value.
    pub fn decode(value: u8) -> Option<Self> {
        Some(match value {
            1 => Self::Fifo,
            2 => Self::CharDevice,
            4 => Self::Directory,
            6 => Self::BlockDevice,
            8 => Self::File,
            10 => Self::Symlink,
            12 => Self::Socket,
            _ => return None,
        })
    }
}

on_media! {
    struct RawIdentity: 40 {
        0 => ino: U48,
        6 => kind: u8,
        7 => spare: u8,
        8 => birth: i64,
        16 => generation: u32,
        20 => rdev: u32,
        24 => reserved: [u8; 12],
        36 => checksum: u32,
    }
}

/// The size of an [`Identity`] on the media.
pub const IDENTITY_SIZE: usize = RawIdentity::SIZE;

/// What never changes in an inode's life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    /// Its number.
    pub ino: Ino,
    /// Its type.
    pub kind: Kind,
    /// When it was made.
    pub birth: Time,
    /// Tells it from earlier inodes with its number.
    pub generation: u32,
    /// A device node's number, in the kernel's `new_encode_dev` form.
    pub rdev: u32,
}

impl Identity {
    /// The bytes on a volume with this salt.
    pub fn encode<C: Checksum>(&self, salt: u64) -> [u8; IDENTITY_SIZE] {
        let mut raw = RawIdentity {
            ino: U48(self.ino),
            kind: self.kind as u8,
            spare: 0,
            birth: self.birth,
            generation: self.generation,
            rdev: self.rdev,
            reserved: [0; 12],
            checksum: 0,
        };
        raw.checksum = C::crc32c(salt as u32, &raw.encode()[..IDENTITY_SIZE - 4]);
        raw.encode()
    }

    /// The number that these bytes claim, unchecked.
    pub fn number(bytes: &[u8; IDENTITY_SIZE]) -> Ino {
        RawIdentity::decode(bytes).ino.0
    }

    /// Checks the bytes found in inode `ino`.
    pub fn decode<C: Checksum>(bytes: &[u8; IDENTITY_SIZE], ino: Ino, salt: u64) -> Result<Self> {
        let RawIdentity {
            ino: owner,
            kind,
            birth,
            generation,
            rdev,
            checksum,
            ..
        } = RawIdentity::decode(bytes);
        let whole =
            owner.0 == ino && checksum == C::crc32c(salt as u32, &bytes[..IDENTITY_SIZE - 4]);
        let kind = Kind::decode(kind)
            .filter(|_| whole)
            .ok_or(Damage::InodeHeader)?;
        Ok(Self {
            ino,
            kind,
            birth,
            generation,
            rdev,
        })
    }
}
