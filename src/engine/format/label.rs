// SPDX-License-Identifier: GPL-2.0

//! The label at the start of each disk. It fits in a sector, so it is never torn.

use super::{
    guard::BLOCK_END, Checksum, Field, Guard, Refusal, Tier, Uuid, BLOCK_BYTES, FORMAT_VERSION,
    GUARD, GUARD_PLACE,
};

/// The first bytes of a disk label.
pub const LABEL_MAGIC: [u8; 8] = *b"TPFS-DK\0";

/// The size of a disk label.
pub const LABEL_SIZE: usize = RawLabel::SIZE;

on_media! {
    struct RawLabel: 64 {
        0 => magic: [u8; 8],
        8 => version: u32,
        12 => tier: u8,
        13 => is_guarded: u8,
        14 => reserved: [u8; 2],
        16 => volume: Uuid,
        32 => member: Uuid,
        48 => epoch: u64,
        56 => spare: u32,
        60 => checksum: u32,
    }
}

/// Whose a disk is, and how recent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DiskLabel {
    /// The volume.
    pub volume: Uuid,
    /// The disk's identity in the device table.
    pub member: Uuid,
    /// Its tier.
    pub tier: Tier,
    /// Advances whenever the volume starts or stops writing, and if it has guards with each flush.
    pub epoch: u64,
    /// What lies in the rest of the label's block.
    pub guard: Guard,
}

impl DiskLabel {
    /// Reads the label from the first block of a disk.
    pub fn decode<C: Checksum>(block: &[u8]) -> Result<Self, Refusal> {
        let bytes: &[u8; BLOCK_BYTES] = block.first_chunk().ok_or(Refusal::NoLabel)?;
        let raw = RawLabel::decode(&Field::get(bytes));
        if raw.magic != LABEL_MAGIC {
            return Err(Refusal::NoLabel);
        }
        if raw.checksum != checksum::<C>(&raw) {
            return Err(Refusal::DamagedLabel);
        }
        if raw.version != FORMAT_VERSION {
            return Err(Refusal::Version(raw.version));
        }
        let guard = match raw.is_guarded {
            0 => Guard::Absent,
            _ => Guard::judge(&bytes[GUARD_PLACE], &bytes[BLOCK_END]),
        };
        Ok(Self {
            volume: raw.volume,
            member: raw.member,
            tier: raw.tier,
            epoch: raw.epoch,
            guard,
        })
    }

    /// Makes `block` the first block of the disk. Only its first sector ever changes.
    pub fn fill<C: Checksum>(&self, block: &mut [u8]) {
        block.fill(0);
        block[..LABEL_SIZE].copy_from_slice(&self.encode::<C>());
        if self.guard != Guard::Absent {
            block[GUARD_PLACE].copy_from_slice(&GUARD);
        }
    }

    /// The first bytes of the disk.
    pub fn encode<C: Checksum>(&self) -> [u8; LABEL_SIZE] {
        let mut raw = RawLabel {
            magic: LABEL_MAGIC,
            version: FORMAT_VERSION,
            tier: self.tier,
            is_guarded: u8::from(self.guard != Guard::Absent),
            reserved: [0; 2],
            volume: self.volume,
            member: self.member,
            epoch: self.epoch,
            spare: 0,
            checksum: 0,
        };
        raw.checksum = checksum::<C>(&raw);
        raw.encode()
    }
}

fn checksum<C: Checksum>(raw: &RawLabel) -> u32 {
    C::crc32c(!0, &raw.encode()[..LABEL_SIZE - 4])
}
