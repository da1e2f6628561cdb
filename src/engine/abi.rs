// SPDX-License-Identifier: GPL-2.0

//! The ioctls, as the module and the tools both see them. `include/uapi/tpfs.h` says the same in C.
//!
//! Any file or directory of a volume takes the volume's ioctls. Reserved bytes must be zero.

use crate::format::Uuid;

const IN: u32 = 1;
const OUT: u32 = 2;

const fn ioctl(direction: u32, number: u32, size: usize) -> u32 {
    (direction << 30) | ((size as u32) << 16) | (0xf7 << 8) | number
}

/// What `statfs` gives as the type: "TPFS".
pub const SUPER_MAGIC: u32 = 0x5450_4653;

/// Gets the volume's [`Status`].
pub const GET_STATUS: u32 = ioctl(OUT, 1, Status::SIZE);
/// Gets the [`DeviceInfo`] of the first device with at least the given index, or ENOENT.
pub const GET_DEVICE: u32 = ioctl(IN | OUT, 2, DeviceInfo::SIZE);
/// Gets the [`ExtentInfo`] of the first extent at or after the given offset, or ENXIO.
pub const GET_EXTENT: u32 = ioctl(IN | OUT, 3, ExtentInfo::SIZE);
/// Gets the [`FileInfo`] of a file or directory.
pub const GET_FILE: u32 = ioctl(OUT, 4, FileInfo::SIZE);
/// Moves a file's data to the [`TierChoice`], and returns when it is there. For its owner.
pub const MIGRATE: u32 = ioctl(IN, 5, TierChoice::SIZE);
/// Pins a file to the [`TierChoice`] and moves it there, or has a directory's new files pinned.
/// For its owner; tier 0 needs CAP_SYS_ADMIN.
pub const PIN: u32 = ioctl(IN, 6, TierChoice::SIZE);
/// Adds the [`NewDisk`], overwriting its start. Needs CAP_SYS_ADMIN, as do the next three.
pub const ADD_DISK: u32 = ioctl(IN, 7, NewDisk::SIZE);
/// Closes the [`DiskChoice`] to new data and empties it. After EINTR, call it again to go on.
pub const EVACUATE_DISK: u32 = ioctl(IN, 8, DiskChoice::SIZE);
/// Opens the [`DiskChoice`] to new data again.
pub const REOPEN_DISK: u32 = ioctl(IN, 9, DiskChoice::SIZE);
/// Removes the [`DiskChoice`], or gives EBUSY if it holds anything.
pub const REMOVE_DISK: u32 = ioctl(IN, 10, DiskChoice::SIZE);
/// Fills in the [`TierRoom`], for a caller about to move or pin many files.
pub const GET_ROOM: u32 = ioctl(IN | OUT, 20, TierRoom::SIZE);
/// Gets the volume's [`HeatInfo`].
pub const GET_HEAT: u32 = ioctl(OUT, 21, HeatInfo::SIZE);
/// Fills in the [`OverlaidRange`] of a file.
pub const GET_OVERLAID: u32 = ioctl(IN | OUT, 22, OverlaidRange::SIZE);

/// As a share in [`HeatInfo`]: nothing has been read.
pub const NO_SHARE: u32 = u32::MAX;

/// As a tier, no pin.
pub const NO_TIER: u32 = u32::MAX;

/// In [`DeviceInfo::flags`]: the disk takes no new data.
pub const DEVICE_EVACUATING: u32 = 1 << 0;
/// In [`DeviceInfo::flags`]: the disk is absent or has vanished.
pub const DEVICE_MISSING: u32 = 1 << 1;
/// In [`DeviceInfo::flags`]: the disk has failed, and takes no new data until it works again.
pub const DEVICE_FAILING: u32 = 1 << 2;
/// In [`DeviceInfo::flags`]: the disk was given up, and its bytes are those that files have lost.
pub const DEVICE_FORGOTTEN: u32 = 1 << 3;

/// In [`ExtentInfo::flags`]: allocated, and reads as zeros.
pub const EXTENT_UNWRITTEN: u32 = 1 << 0;
/// In [`ExtentInfo::flags`]: in the page cache, and not durable yet.
pub const EXTENT_UNSYNCED: u32 = 1 << 1;

/// In [`FileInfo::flags`]: an fsync is expected soon after each write.
pub const FILE_SYNCHRONOUS: u32 = 1 << 0;
/// In [`FileInfo::flags`]: recent writes were large.
pub const FILE_LARGE_WRITES: u32 = 1 << 1;
/// In [`FileInfo::flags`]: it is read much more than it is written.
pub const FILE_READ_DOMINATED: u32 = 1 << 2;

on_media! {
    /// A volume's state. Its counters and tunables are in sysfs.
    pub struct Status: 128 {
        /// The volume's identity.
        0 => pub uuid: Uuid,
        /// The name of the [`crate::MoverState`], padded with zeros.
        16 => pub mover: [u8; 24],
        /// The utilization of PM above which data is demoted now, in percent.
        40 => pub utilization_threshold: u64,
        /// The journal's size.
        48 => pub journal_total_bytes: u64,
        /// What its latest versions take.
        56 => pub journal_live_bytes: u64,
        /// What its previous versions take.
        64 => pub journal_previous_bytes: u64,
        /// The writes to all its blocks.
        72 => pub journal_total_writes: u64,
        /// The writes to its most written block.
        80 => pub journal_most_writes: u64,
        /// The inodes in use.
        88 => pub inodes: u64,
        /// Zeros.
        96 => pub reserved: [u8; 32],
    }
}

on_media! {
    /// One device of a volume. Index 0 is its PM.
    pub struct DeviceInfo: 64 {
        /// Its place in the device table.
        0 => pub index: u32,
        /// Its tier.
        4 => pub tier: u32,
        /// Its device number, or 0 if it is missing.
        8 => pub major: u32,
        /// Its device number.
        12 => pub minor: u32,
        /// What it can hold.
        16 => pub total_bytes: u64,
        /// What it holds.
        24 => pub used_bytes: u64,
        /// Its identity. PM has the volume's.
        32 => pub uuid: Uuid,
        /// `DEVICE_*`.
        48 => pub flags: u32,
        /// The reads that have failed since the mount.
        52 => pub read_errors: u32,
        /// The writes that have.
        56 => pub write_errors: u32,
        /// The flushes that have.
        60 => pub flush_errors: u32,
    }
}

on_media! {
    /// Whole blocks of a file that are contiguous on one device.
    pub struct ExtentInfo: 40 {
        /// The first byte in the file.
        0 => pub offset: u64,
        /// How many bytes. The last block counts whole.
        8 => pub length: u64,
        /// The first byte on the device.
        16 => pub physical: u64,
        /// The device's index.
        24 => pub device: u32,
        /// The device's tier.
        28 => pub tier: u32,
        /// `EXTENT_*`.
        32 => pub flags: u32,
        /// Zeros.
        36 => pub reserved: [u8; 4],
    }
}

on_media! {
    /// What steers a file's data.
    pub struct FileInfo: 16 {
        /// The tier to which it is pinned, or [`NO_TIER`].
        0 => pub pin: u32,
        /// `FILE_*`.
        4 => pub flags: u32,
        /// Zeros.
        8 => pub reserved: [u8; 8],
    }
}

on_media! {
    /// A tier.
    pub struct TierChoice: 8 {
        /// Its number. For [`PIN`], [`NO_TIER`] unpins.
        0 => pub tier: u32,
        /// Zeros.
        4 => pub reserved: [u8; 4],
    }
}

on_media! {
    /// How much more a tier could keep.
    pub struct TierRoom: 32 {
        /// Its number.
        0 => pub tier: u32,
        /// Zeros.
        4 => pub reserved: [u8; 12],
        /// What the caller needs. In PM, that includes its data that is there but not pinned.
        16 => pub wanted_bytes: u64,
        /// At least that, or else all that there is.
        24 => pub room_bytes: u64,
    }
}

on_media! {
    /// How well PM has lately served the reads that got past the page cache.
    pub struct HeatInfo: 32 {
        /// The free PM that holds clean overlays.
        0 => pub overlay_bytes: u64,
        /// The share of those reads that PM served, in millionths, or [`NO_SHARE`].
        8 => pub pm_share: u32,
        /// An estimate of that for twice the PM.
        12 => pub pm_share_doubled: u32,
        /// And for four times the PM.
        16 => pub pm_share_quadrupled: u32,
        /// Zeros.
        20 => pub reserved: [u8; 12],
    }
}

on_media! {
    /// Some bytes of a file.
    pub struct OverlaidRange: 32 {
        /// The first.
        0 => pub offset: u64,
        /// How many.
        8 => pub length: u64,
        /// How many of them lie on a disk and have an overlay in PM, clean or dirty.
        16 => pub pm_bytes: u64,
        /// Zeros.
        24 => pub reserved: [u8; 8],
    }
}

on_media! {
    /// A disk to add.
    pub struct NewDisk: 32 {
        /// Its device number.
        0 => pub major: u32,
        /// Its device number.
        4 => pub minor: u32,
        /// Its tier, from 1.
        8 => pub tier: u32,
        /// Zeros.
        12 => pub reserved: [u8; 20],
    }
}

on_media! {
    /// One of a volume's disks.
    pub struct DiskChoice: 8 {
        /// Its [`DeviceInfo::index`].
        0 => pub index: u32,
        /// Zeros.
        4 => pub reserved: [u8; 4],
    }
}
