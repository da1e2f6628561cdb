// SPDX-License-Identifier: GPL-2.0

//! The superblock: the first block of PM, copied in the last.

use super::{
    Device, DiskLabel, DisplayUuid, Field, Ino, Layout, Tier, Uuid, BLOCK_SIZE, MAX_DEVICES,
    MAX_DEVICE_BLOCKS, MAX_TIERS, MIN_DISK_BLOCKS, MIN_PM_BLOCKS,
};
use crate::seam::{Fence, Pm, Runtime};
use core::fmt;

/// The first bytes of a superblock.
pub const SUPERBLOCK_MAGIC: [u8; 8] = *b"TPFS-PM\0";

/// The version of the format that this code reads and writes.
pub const FORMAT_VERSION: u32 = 1;

/// The longest volume label.
pub const MAX_LABEL_LEN: usize = 64;

/// Reserved: records carry checksums of file data. No code sets or understands it yet.
pub const RO_COMPAT_DATA_CHECKSUMS: u64 = 1 << 0;

const KNOWN_RO_COMPAT: u64 = 0;
const KNOWN_INCOMPAT: u64 = 0;

/// The offset of the checksum in a superblock. It covers all before it.
pub const CHECKSUM_OFFSET: u64 = (SuperHeader::SIZE + MAX_DEVICES * RawMember::SIZE) as u64;

on_media! {
    /// The start of the superblock. The device table and a checksum follow it.
    pub struct SuperHeader: 256 {
        /// [`SUPERBLOCK_MAGIC`].
        0 => pub magic: [u8; 8],
        /// [`FORMAT_VERSION`].
        8 => pub version: u32,
        /// [`BLOCK_SIZE`].
        12 => pub block_size: u32,
        /// Features that any code may ignore.
        16 => pub compat: u64,
        /// Features without which code may only read.
        24 => pub ro_compat: u64,
        /// Features without which code must not open the volume.
        32 => pub incompat: u64,
        /// The volume's identity.
        40 => pub uuid: Uuid,
        /// The volume's name, padded with zeros.
        56 => pub label: [u8; 64],
        /// Counts superblock writes. The valid copy with the [`lead`] is current.
        120 => pub sequence: u64,
        /// The least epoch that a disk's label may have.
        128 => pub epoch: u64,
        /// A secret in every mark and checksum, so that no file's data can pass for metadata.
        136 => pub salt: u64,
        /// The size of PM.
        144 => pub pm_blocks: u64,
        /// The data blocks of the journal.
        152 => pub journal_blocks: u64,
        /// The root directory.
        160 => pub root: Ino,
        /// The first page of saved free space, or 0 if the volume was not cleanly unmounted.
        168 => pub saved_space: u64,
        /// When the volume was made.
        176 => pub created: i64,
        /// Zeros.
        184 => pub reserved: [u8; 72],
    }
}

on_media! {
    struct RawMember: 32 {
        0 => uuid: Uuid,
        16 => blocks: u64,
        24 => tier: u8,
        25 => state: u8,
        26 => reserved: [u8; 6],
    }
}

const ABSENT: u8 = 0;
const ACTIVE: u8 = 1;
const EVACUATING: u8 = 2;

/// A disk's entry in the device table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    /// The disk's identity.
    pub uuid: Uuid,
    /// Its size.
    pub blocks: u64,
    /// Its tier, from 1.
    pub tier: Tier,
    /// Whether its data is being moved off, so that it takes no more.
    pub evacuating: bool,
}

impl Member {
    /// Whether a disk can have this size and tier.
    pub fn is_possible(&self) -> bool {
        (MIN_DISK_BLOCKS..=MAX_DEVICE_BLOCKS).contains(&self.blocks)
            && (1..MAX_TIERS).contains(&usize::from(self.tier))
    }

    fn decode(raw: RawMember) -> Result<Option<Self>, Refusal> {
        let member = Self {
            uuid: raw.uuid,
            blocks: raw.blocks,
            tier: raw.tier,
            evacuating: raw.state == EVACUATING,
        };
        match raw.state {
            ABSENT => Ok(None),
            ACTIVE | EVACUATING if member.is_possible() => Ok(Some(member)),
            _ => Err(Refusal::DamagedSuperblock),
        }
    }

    fn encode(member: Option<Self>) -> [u8; RawMember::SIZE] {
        member.map_or([0; RawMember::SIZE], |member| {
            let Self {
                uuid,
                blocks,
                tier,
                evacuating,
            } = member;
            let state = if evacuating { EVACUATING } else { ACTIVE };
            RawMember {
                uuid,
                blocks,
                tier,
                state,
                reserved: [0; 6],
            }
            .encode()
        })
    }
}

/// A checked superblock.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Superblock {
    /// Everything but the device table.
    pub header: SuperHeader,
    /// The disks, by device index. Index 0 stands for PM and is empty.
    pub members: [Option<Member>; MAX_DEVICES],
}

/// Why a device cannot be used. It displays as the end of a line that starts with the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The device cannot be read.
    Unreadable,
    /// There is no superblock.
    NotTpfs,
    /// The device is a disk of a volume, not its PM.
    IsDisk,
    /// No copy of the superblock is whole.
    DamagedSuperblock,
    /// The format has another version.
    Version(u32),
    /// The volume needs these unknown features.
    Incompatible(u64),
    /// Writing needs these unknown features.
    ReadOnlyFeatures(u64),
    /// The device is smaller than the volume says.
    Shrunk {
        /// The blocks that it should have.
        expected: u64,
        /// The blocks that it has.
        found: u64,
    },
    /// The disk has no label.
    NoLabel,
    /// The disk's label is damaged.
    DamagedLabel,
    /// The disk belongs to this other volume.
    Foreign(Uuid),
    /// The disk was removed from the volume.
    Removed,
    /// The disk is an old copy, or missed a mount.
    StaleDisk,
    /// The disk has seen mounts that the PM has not.
    StalePm,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Unreadable => write!(f, "cannot be read"),
            Self::NotTpfs => write!(f, "holds no TPFS superblock"),
            Self::IsDisk => write!(f, "is a disk of a TPFS volume; name the volume's PM device"),
            Self::DamagedSuperblock => write!(f, "both copies of the superblock are damaged"),
            Self::Version(version) => {
                write!(
                    f,
                    "has format version {version}; only {FORMAT_VERSION} is known"
                )
            }
            Self::Incompatible(bits) => write!(f, "uses unknown incompatible features {bits:#x}"),
            Self::ReadOnlyFeatures(bits) => {
                write!(f, "uses unknown features {bits:#x} that allow only reading")
            }
            Self::Shrunk { expected, found } => {
                write!(
                    f,
                    "is too small: it has {found} blocks and the volume needs {expected}"
                )
            }
            Self::NoLabel => write!(f, "holds no TPFS disk label"),
            Self::DamagedLabel => write!(f, "its TPFS disk label is damaged"),
            Self::Foreign(uuid) => write!(f, "belongs to another volume, {}", DisplayUuid(uuid)),
            Self::Removed => write!(f, "is no longer a member of this volume"),
            Self::StaleDisk => write!(f, "is stale: the volume has been written without it"),
            Self::StalePm => write!(f, "is newer than the PM, which must be a stale copy"),
        }
    }
}

impl Superblock {
    /// Reads the current copy.
    pub fn read<R: Runtime>(pm: &impl Pm) -> Result<Self, Refusal> {
        if pm.blocks() < MIN_PM_BLOCKS {
            return Err(Refusal::NotTpfs);
        }
        let first = Self::check_copy::<R>(pm, 0);
        // PM may have grown since mkfs, and only the first copy can say so.
        let last_block = first.map_or(pm.blocks(), |header| header.pm_blocks) - 1;
        let (block, header) = match (first, Self::check_copy::<R>(pm, last_block)) {
            (Ok(first), Ok(last))
                if last.salt == first.salt && lead(last.sequence, first.sequence) > 0 =>
            {
                (last_block, last)
            }
            (Ok(first), _) => (0, first),
            (Err(Refusal::DamagedSuperblock | Refusal::Unreadable), Ok(last)) => (last_block, last),
            // Without its magic the device was wiped or reused. Only fsck may presume otherwise.
            (Err(refusal), _) => return Err(refusal),
        };
        Self::with_members(pm, block, header)
    }

    /// Reads the copy in `block`, for the checker.
    pub fn read_copy<R: Runtime>(pm: &impl Pm, block: u64) -> Result<Self, Refusal> {
        Self::with_members(pm, block, Self::check_copy::<R>(pm, block)?)
    }

    fn check_copy<R: Runtime>(pm: &impl Pm, block: u64) -> Result<SuperHeader, Refusal> {
        if block >= pm.blocks() {
            return Err(Refusal::NotTpfs);
        }
        let base = block * BLOCK_SIZE;
        let bytes = read(pm, base)?;
        let header = SuperHeader::decode(&bytes);
        match header.magic {
            SUPERBLOCK_MAGIC => {}
            super::LABEL_MAGIC => return Err(Refusal::IsDisk),
            _ => return Err(Refusal::NotTpfs),
        }
        let mut crc = R::crc32c(!0, &bytes);
        for device in Device::all() {
            crc = R::crc32c(
                crc,
                &read::<{ RawMember::SIZE }>(pm, member_offset(base, device))?,
            );
        }
        if crc != u32::get(&read::<4>(pm, base + CHECKSUM_OFFSET)?) {
            return Err(Refusal::DamagedSuperblock);
        }
        if header.version != FORMAT_VERSION {
            return Err(Refusal::Version(header.version));
        }
        if header.incompat & !KNOWN_INCOMPAT != 0 {
            return Err(Refusal::Incompatible(header.incompat & !KNOWN_INCOMPAT));
        }
        let possible = u64::from(header.block_size) == BLOCK_SIZE
            && Layout::new(header.pm_blocks, header.journal_blocks).is_some();
        if !possible {
            return Err(Refusal::DamagedSuperblock);
        }
        if header.pm_blocks > pm.blocks() {
            return Err(Refusal::Shrunk {
                expected: header.pm_blocks,
                found: pm.blocks(),
            });
        }
        Ok(header)
    }

    fn with_members(pm: &impl Pm, block: u64, header: SuperHeader) -> Result<Self, Refusal> {
        let mut members = [None; MAX_DEVICES];
        for (device, member) in Device::all().zip(&mut members).skip(1) {
            let bytes = read(pm, member_offset(block * BLOCK_SIZE, device))?;
            *member = Member::decode(RawMember::decode(&bytes))?;
        }
        Ok(Self { header, members })
    }

    /// Makes earlier stores durable and then writes both copies, so that one is always whole.
    pub fn write<R: Runtime>(&mut self, pm: &impl Pm) {
        let last_block = self.header.pm_blocks - 1;
        // A copy that a crash tore or left behind goes first, while the current one still stands.
        let order = match Self::check_copy::<R>(pm, 0) {
            Ok(first) if first.sequence == self.header.sequence => [last_block, 0],
            _ => [0, last_block],
        };
        self.header.sequence = self.header.sequence.wrapping_add(1);
        pm.fence(Fence::BeforeSuperblock);
        for block in order {
            self.write_copy::<R>(pm, block * BLOCK_SIZE);
            pm.fence(Fence::Superblock);
        }
    }

    fn write_copy<R: Runtime>(&self, pm: &impl Pm, base: u64) {
        let bytes = self.header.encode();
        let mut crc = R::crc32c(!0, &bytes);
        pm.write(base, &bytes);
        for (device, member) in Device::all().zip(self.members) {
            let bytes = Member::encode(member);
            crc = R::crc32c(crc, &bytes);
            pm.write(member_offset(base, device), &bytes);
        }
        pm.write_word(base + CHECKSUM_OFFSET, crc.into());
    }

    /// Refuses a volume that this code may read but not write.
    pub fn check_writable(&self) -> Result<(), Refusal> {
        match self.header.ro_compat & !KNOWN_RO_COMPAT {
            0 => Ok(()),
            unknown => Err(Refusal::ReadOnlyFeatures(unknown)),
        }
    }

    /// The volume's disks.
    pub fn disks(&self) -> impl Iterator<Item = (Device, Member)> + '_ {
        Device::all()
            .zip(&self.members)
            .filter_map(|(device, member)| Some((device, (*member)?)))
    }

    /// The volume's name.
    pub fn label(&self) -> &[u8] {
        self.header
            .label
            .split(|&byte| byte == 0)
            .next()
            .unwrap_or_default()
    }

    /// The label that a member has at the current epoch.
    pub fn label_for(&self, member: &Member) -> DiskLabel {
        DiskLabel {
            volume: self.header.uuid,
            member: member.uuid,
            tier: member.tier,
            epoch: self.header.epoch,
        }
    }

    /// Says which device a disk of `blocks` blocks with this label is.
    pub fn admit(&self, label: &DiskLabel, blocks: u64) -> Result<Device, Refusal> {
        if label.volume != self.header.uuid {
            return Err(Refusal::Foreign(label.volume));
        }
        let (device, member) = self
            .disks()
            .find(|(_, member)| member.uuid == label.member)
            .ok_or(Refusal::Removed)?;
        // Labels advance before the superblock, so a crash can leave them one ahead.
        match lead(label.epoch, self.header.epoch) {
            ..0 => Err(Refusal::StaleDisk),
            2.. => Err(Refusal::StalePm),
            _ if blocks < member.blocks => Err(Refusal::Shrunk {
                expected: member.blocks,
                found: blocks,
            }),
            _ => Ok(device),
        }
    }
}

/// How far a sequence or an epoch is ahead of another. Both wrap, so no value is a volume's last.
pub fn lead(count: u64, other: u64) -> i64 {
    count.wrapping_sub(other) as i64
}

fn member_offset(base: u64, device: Device) -> u64 {
    base + (SuperHeader::SIZE + device.index() * RawMember::SIZE) as u64
}

fn read<const N: usize>(pm: &impl Pm, offset: u64) -> Result<[u8; N], Refusal> {
    let mut bytes = [0; N];
    pm.read(offset, &mut bytes)
        .map_err(|_| Refusal::Unreadable)?;
    Ok(bytes)
}
