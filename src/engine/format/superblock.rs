// SPDX-License-Identifier: GPL-2.0

//! The superblock: the first block of PM, copied in the last.

use super::{
    guard::BLOCK_END, Checksum, Device, DeviceSet, DiskLabel, DisplayUuid, Field, Guard, Ino,
    Layout, Tier, Uuid, BLOCK_SIZE, GUARD, GUARD_PLACE, MAX_DEVICES, MAX_DEVICE_BLOCKS, MAX_TIERS,
    MIN_DISK_BLOCKS,
};
use core::fmt;

/// The first bytes of a superblock.
pub const SUPERBLOCK_MAGIC: [u8; 8] = *b"TPFS-PM\0";

/// The version of the format that this code reads and writes.
pub const FORMAT_VERSION: u32 = 1;

/// The longest volume label.
pub const MAX_LABEL_LEN: usize = 64;

/// Reserved: records carry checksums of file data. No code sets or understands it yet.
pub const RO_COMPAT_DATA_CHECKSUMS: u64 = 1 << 0;

/// The saved space may list clean overlays, which whoever writes must keep true.
pub const RO_COMPAT_SAVED_OVERLAYS: u64 = 1 << 1;

/// Each member has a [`Guard`], and each disk has [`super::Epochs`] of its own.
pub const INCOMPAT_GUARDS: u64 = 1 << 0;

/// The device table has a forgotten disk. It is set only for as long as that is so.
pub const INCOMPAT_FORGOTTEN_DISKS: u64 = 1 << 1;

/// An inode may lie away from its home. See [`super::Tenant`].
pub const INCOMPAT_GUEST_INODES: u64 = 1 << 2;

/// A journalled extent may lie anywhere in PM, be of any length, and stand in for unwritten blocks.
/// The saved space describes the journal.
pub const INCOMPAT_JOURNAL_BORROWS: u64 = 1 << 3;

/// A log may have dropped its first pages. See [`super::PageHeader::position`].
pub const INCOMPAT_TRIMMED_LOGS: u64 = 1 << 4;

const KNOWN_RO_COMPAT: u64 = RO_COMPAT_SAVED_OVERLAYS;
const KNOWN_INCOMPAT: u64 = INCOMPAT_GUARDS
    | INCOMPAT_FORGOTTEN_DISKS
    | INCOMPAT_GUEST_INODES
    | INCOMPAT_JOURNAL_BORROWS
    | INCOMPAT_TRIMMED_LOGS;

/// The offset of [`SuperHeader::sequence`].
pub const SEQUENCE_OFFSET: u64 = 120;

/// The offset of the checksum in a superblock. It covers all before it.
pub const CHECKSUM_OFFSET: u64 = (TABLE_OFFSET + MAX_DEVICES * RawMember::SIZE) as u64;

/// Between the header and the device table is room for the entries that the guard displaces.
const TABLE_OFFSET: usize = SuperHeader::SIZE + GUARD.len();

on_media! {
    /// The start of the superblock. The device table and a checksum follow it.
    pub struct SuperHeader: 192 {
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
        /// Advances whenever the volume starts or stops writing.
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
        184 => pub reserved: [u8; 8],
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
const FORGOTTEN: u8 = 3;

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
            evacuating: raw.state != ACTIVE,
        };
        match raw.state {
            ABSENT => Ok(None),
            ACTIVE | EVACUATING | FORGOTTEN if member.is_possible() => Ok(Some(member)),
            _ => Err(Refusal::DamagedSuperblock),
        }
    }

    fn encode(member: Option<Self>, is_forgotten: bool) -> [u8; RawMember::SIZE] {
        member.map_or([0; RawMember::SIZE], |member| {
            let Self {
                uuid,
                blocks,
                tier,
                evacuating,
            } = member;
            let state = match (is_forgotten, evacuating) {
                (true, _) => FORGOTTEN,
                (false, true) => EVACUATING,
                (false, false) => ACTIVE,
            };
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
    /// The members that have been given up for lost. They stay while any extent names them.
    pub forgotten: DeviceSet,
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
    /// Another program has erased the device's guard, or taken the device over.
    Wiped,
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
    /// The disk has seen writes that the PM has not.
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
            Self::Wiped => write!(
                f,
                "has been wiped or reused by another program; if only wiped, fsck.tpfs -y restores it"
            ),
            Self::NoLabel => write!(f, "holds no TPFS disk label"),
            Self::DamagedLabel => write!(f, "its TPFS disk label is damaged"),
            Self::Foreign(uuid) => write!(f, "belongs to another volume, {}", DisplayUuid(uuid)),
            Self::Removed => write!(f, "is no longer a member of this volume"),
            Self::StaleDisk => write!(f, "is stale: the volume has been written without it"),
            Self::StalePm => write!(f, "is newer than the PM, which must be a stale copy"),
        }
    }
}

/// Fills a buffer from an offset within one copy of the superblock. A whole copy is too large for
/// a kernel stack.
pub(crate) type ReadCopy<'a> = &'a dyn Fn(u64, &mut [u8]) -> crate::Result;

impl SuperHeader {
    /// Whether the volume has [`INCOMPAT_GUARDS`].
    pub fn is_guarded(&self) -> bool {
        self.incompat & INCOMPAT_GUARDS != 0
    }

    /// Whether the volume has [`INCOMPAT_TRIMMED_LOGS`].
    pub fn allows_trimmed_logs(&self) -> bool {
        self.incompat & INCOMPAT_TRIMMED_LOGS != 0
    }

    /// Whether the volume has [`INCOMPAT_GUEST_INODES`].
    pub fn allows_guests(&self) -> bool {
        self.incompat & INCOMPAT_GUEST_INODES != 0
    }

    /// Whether the volume has [`INCOMPAT_JOURNAL_BORROWS`].
    pub fn journal_borrows(&self) -> bool {
        self.incompat & INCOMPAT_JOURNAL_BORROWS != 0
    }

    /// Whether the volume has [`RO_COMPAT_SAVED_OVERLAYS`].
    pub fn saves_overlays(&self) -> bool {
        self.ro_compat & RO_COMPAT_SAVED_OVERLAYS != 0
    }

    /// Whether the first `copy` has lost the guard that a volume with this header has.
    pub(crate) fn misses_guard(&self, copy: ReadCopy<'_>) -> bool {
        let place = read::<{ GUARD.len() }>(copy, GUARD_PLACE.start as u64);
        match (place, read::<8>(copy, BLOCK_END.start as u64)) {
            (Ok(place), Ok(end)) => {
                self.is_guarded() && Guard::judge(&place, &end) == Guard::Broken
            }
            _ => false,
        }
    }

    /// Where the entry of `device` lies.
    fn member_offset(&self, device: Device) -> usize {
        let offset = TABLE_OFFSET + device.index() * RawMember::SIZE;
        if self.is_guarded() && GUARD_PLACE.contains(&offset) {
            return offset - GUARD_PLACE.start + SuperHeader::SIZE;
        }
        offset
    }

    /// Checks a whole copy, on a device of `pm_blocks`, and returns its header.
    pub(crate) fn check<C: Checksum>(copy: ReadCopy<'_>, pm_blocks: u64) -> Result<Self, Refusal> {
        let bytes = read(copy, 0)?;
        let header = Self::decode(&bytes);
        match header.magic {
            SUPERBLOCK_MAGIC => {}
            super::LABEL_MAGIC => return Err(Refusal::IsDisk),
            _ => return Err(Refusal::NotTpfs),
        }
        let mut crc = C::crc32c(!0, &bytes);
        for offset in cells() {
            crc = C::crc32c(crc, &read::<{ RawMember::SIZE }>(copy, offset as u64)?);
        }
        if crc != u32::get(&read::<4>(copy, CHECKSUM_OFFSET)?) {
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
        if header.pm_blocks > pm_blocks {
            return Err(Refusal::Shrunk {
                expected: header.pm_blocks,
                found: pm_blocks,
            });
        }
        Ok(header)
    }
}

impl Superblock {
    /// Adds the device table of a copy to its checked `header`.
    pub(crate) fn decode(header: SuperHeader, copy: ReadCopy<'_>) -> Result<Self, Refusal> {
        let (mut members, mut forgotten) = ([None; MAX_DEVICES], DeviceSet::default());
        for (device, member) in Device::all().zip(&mut members).skip(1) {
            let raw = RawMember::decode(&read(copy, header.member_offset(device) as u64)?);
            *member = Member::decode(raw)?;
            if raw.state == FORGOTTEN {
                forgotten.insert(device);
            }
        }
        Ok(Self {
            header,
            members,
            forgotten,
        })
    }

    /// Hands `write` each piece of a copy, with its offset.
    pub(crate) fn encode<C: Checksum>(&self, mut write: impl FnMut(u64, &[u8])) {
        let bytes = self.header.encode();
        let mut crc = C::crc32c(!0, &bytes);
        write(0, &bytes);
        for offset in cells() {
            let bytes = self.cell(offset);
            crc = C::crc32c(crc, &bytes);
            write(offset as u64, &bytes);
        }
        write(CHECKSUM_OFFSET, &u64::from(crc).to_le_bytes());
    }

    /// What lies at one of the [`cells`]: an entry, half of the guard, or zeros.
    fn cell(&self, offset: usize) -> [u8; RawMember::SIZE] {
        if self.header.is_guarded() && GUARD_PLACE.contains(&offset) {
            return Field::get(&GUARD[offset - GUARD_PLACE.start..]);
        }
        let disk = self
            .all_disks()
            .find(|it| self.header.member_offset(it.0) == offset);
        let is_forgotten = disk.is_some_and(|(device, _)| self.forgotten.contains(device));
        Member::encode(disk.map(|(_, member)| member), is_forgotten)
    }

    /// Refuses a volume that this code may read but not write.
    pub fn check_writable(&self) -> Result<(), Refusal> {
        match self.header.ro_compat & !KNOWN_RO_COMPAT {
            0 => Ok(()),
            unknown => Err(Refusal::ReadOnlyFeatures(unknown)),
        }
    }

    /// The disks that the volume needs.
    pub fn disks(&self) -> impl Iterator<Item = (Device, Member)> + '_ {
        self.all_disks()
            .filter(|&(device, _)| !self.forgotten.contains(device))
    }

    /// Says which members are forgotten.
    pub(crate) fn set_forgotten(&mut self, forgotten: DeviceSet) {
        self.forgotten = forgotten;
        self.header.incompat &= !INCOMPAT_FORGOTTEN_DISKS;
        if forgotten != DeviceSet::default() {
            self.header.incompat |= INCOMPAT_FORGOTTEN_DISKS;
        }
    }

    /// Every disk in the table, forgotten or not.
    pub fn all_disks(&self) -> impl Iterator<Item = (Device, Member)> + '_ {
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

    /// The label that a member has at `epoch`.
    pub fn label_for(&self, member: &Member, epoch: u64) -> DiskLabel {
        DiskLabel {
            volume: self.header.uuid,
            member: member.uuid,
            tier: member.tier,
            epoch,
            guard: match self.header.is_guarded() {
                true => Guard::Standing,
                false => Guard::Absent,
            },
        }
    }

    /// All of [`Superblock::admit`] but the check of the label's epoch.
    pub(crate) fn identify(&self, label: &DiskLabel, blocks: u64) -> Result<Device, Refusal> {
        if label.volume != self.header.uuid {
            return Err(Refusal::Foreign(label.volume));
        }
        let (device, member) = self
            .disks()
            .find(|(_, member)| member.uuid == label.member)
            .ok_or(Refusal::Removed)?;
        if label.guard == Guard::Broken {
            return Err(Refusal::Wiped);
        }
        if blocks < member.blocks {
            return Err(Refusal::Shrunk {
                expected: member.blocks,
                found: blocks,
            });
        }
        Ok(device)
    }

    /// Changes the volume's UUID, and each disk's in the same bits.
    pub(crate) fn set_uuid(&mut self, uuid: Uuid) {
        for member in self.members.iter_mut().flatten() {
            member.uuid = follow(member.uuid, self.header.uuid, uuid);
        }
        self.header.uuid = uuid;
    }

    /// The label that a disk had before an unfinished change of this volume's UUID. Any other
    /// label comes back as it is.
    pub fn reclaim(&self, label: DiskLabel) -> DiskLabel {
        let volume = self.header.uuid;
        let member = follow(label.member, label.volume, volume);
        if !self.disks().any(|(_, it)| it.uuid == member) {
            return label;
        }
        DiskLabel {
            volume,
            member,
            ..label
        }
    }
}

/// What becomes of a disk's UUID when its volume's changes `from` one `to` another.
fn follow(member: Uuid, from: Uuid, to: Uuid) -> Uuid {
    core::array::from_fn(|at| member[at] ^ from[at] ^ to[at])
}

/// How far a sequence or an epoch is ahead of another. Both wrap, so no value is a volume's last.
pub fn lead(count: u64, other: u64) -> i64 {
    count.wrapping_sub(other) as i64
}

/// A volume's name as the superblock holds it, unless it is too long.
pub fn padded_label(label: &[u8]) -> Option<[u8; MAX_LABEL_LEN]> {
    let mut padded = [0; MAX_LABEL_LEN];
    padded.get_mut(..label.len())?.copy_from_slice(label);
    Some(padded)
}

/// The offsets of the pieces, each the size of an entry, between the header and the checksum.
fn cells() -> impl Iterator<Item = usize> {
    (SuperHeader::SIZE..CHECKSUM_OFFSET as usize).step_by(RawMember::SIZE)
}

fn read<const N: usize>(copy: ReadCopy<'_>, offset: u64) -> Result<[u8; N], Refusal> {
    let mut bytes = [0; N];
    copy(offset, &mut bytes).map_err(|_| Refusal::Unreadable)?;
    Ok(bytes)
}
