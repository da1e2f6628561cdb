// SPDX-License-Identifier: GPL-2.0

//! The label at the start of each disk. It fits in a sector, so it is never torn.

use super::{Checksum, Refusal, Tier, Uuid, FORMAT_VERSION};

/// The first bytes of a disk label.
pub const LABEL_MAGIC: [u8; 8] = *b"TPFS-DK\0";

/// The size of a disk label.
pub const LABEL_SIZE: usize = RawLabel::SIZE;

on_media! {
    struct RawLabel: 64 {
        0 => magic: [u8; 8],
        8 => version: u32,
        12 => tier: u8,
        13 => reserved: [u8; 3],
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
    /// Advances whenever the volume starts or stops writing.
    pub epoch: u64,
}

impl DiskLabel {
    /// Reads the label from the first bytes of a disk.
    pub fn decode<C: Checksum>(bytes: &[u8]) -> Result<Self, Refusal> {
        let raw = RawLabel::decode(bytes.first_chunk().ok_or(Refusal::NoLabel)?);
        if raw.magic != LABEL_MAGIC {
            return Err(Refusal::NoLabel);
        }
        if raw.checksum != checksum::<C>(&raw) {
            return Err(Refusal::DamagedLabel);
        }
        if raw.version != FORMAT_VERSION {
            return Err(Refusal::Version(raw.version));
        }
        let RawLabel {
            volume,
            member,
            tier,
            epoch,
            ..
        } = raw;
        Ok(Self {
            volume,
            member,
            tier,
            epoch,
        })
    }

    /// The first bytes of the disk.
    pub fn encode<C: Checksum>(&self) -> [u8; LABEL_SIZE] {
        let mut raw = RawLabel {
            magic: LABEL_MAGIC,
            version: FORMAT_VERSION,
            tier: self.tier,
            reserved: [0; 3],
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
