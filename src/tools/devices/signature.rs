// SPDX-License-Identifier: GPL-2.0

//! The marks by which other software recognises its devices.

use super::{spares, Medium};
use std::{io, os::unix::fs::FileExt};
use tpfs_engine::format::{GUARD, GUARD_PLACE, LABEL_MAGIC, SUPERBLOCK_MAGIC};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// Every signature that blkid knows lies this near an end of its device, or in [`SECOND_HEADERS`].
const EDGE: u64 = MIB;

/// Where LUKS2 and bcachefs may keep a second header.
const SECOND_HEADERS: [u64; 3] = [MIB, 2 * MIB, 4 * MIB];

const MD_MAGIC: &[u8] = b"\xfc\x4e\x2b\xa9";

/// What a device holds, if these bytes are at this offset.
type Mark = (&'static str, u64, &'static [u8]);

const OURS: [Mark; 2] = [
    ("a TPFS volume", 0, &SUPERBLOCK_MAGIC),
    ("a disk of a TPFS volume", 0, &LABEL_MAGIC),
];

/// Weak marks come last.
const NEAR_START: &[Mark] = &[
    ("a RAID member", 0, MD_MAGIC),
    ("a RAID member", 4 * KIB, MD_MAGIC),
    ("a LUKS volume", 0, b"LUKS\xba\xbe"),
    ("an LVM physical volume", 512, b"LABELONE"),
    ("an XFS file system", 0, b"XFSB"),
    ("a Btrfs file system", 64 * KIB + 64, b"_BHRfS_M"),
    ("an F2FS file system", KIB, b"\x10\x20\xf5\xf2"),
    ("an EROFS file system", KIB, b"\xe2\xe1\xf5\xe0"),
    ("a bcache or bcachefs device", 4120, b"\xc6\x85\x73\xf6"),
    ("a ZFS pool", 16 * KIB + 20, b"\0\0\0\x07version"),
    ("a SquashFS file system", 0, b"hsqs"),
    ("a cramfs file system", 0, b"\x45\x3d\xcd\x28"),
    ("an ISO 9660 file system", 32 * KIB + 1, b"CD001"),
    ("a UDF file system", 32 * KIB + 1, b"BEA01"),
    ("a JFS file system", 32 * KIB, b"JFS1"),
    ("a GFS2 file system", 64 * KIB, b"\x01\x16\x19\x70"),
    ("an OCFS2 file system", 8 * KIB, b"OCFSV2"),
    ("a ReiserFS file system", 64 * KIB + 52, b"ReIsEr"),
    ("an NTFS file system", 3, b"NTFS    "),
    ("an exFAT file system", 3, b"EXFAT   "),
    ("a FAT file system", 54, b"FAT1"),
    ("a FAT file system", 82, b"FAT32"),
    ("swap space", 4 * KIB - 10, b"SWAPSPACE2"),
    ("swap space", 64 * KIB - 10, b"SWAPSPACE2"),
    ("a Ceph BlueStore", 0, b"bluestore block device"),
    ("a GPT partition table", 512, b"EFI PART"),
    ("a GPT partition table", 4 * KIB, b"EFI PART"),
    ("an ext4 (or ext2, ext3) file system", KIB + 56, b"\x53\xef"),
    ("a NILFS2 file system", KIB + 4, b"\0\0\x34\x34"),
    ("a Minix file system", KIB + 16, b"\x8f\x13"),
    ("a Minix file system", KIB + 16, b"\x78\x24"),
    ("a Minix file system", KIB + 24, b"\x5a\x4d"),
];

/// The weakest mark of all, which our guard has too.
const DOS_TABLE: Mark = ("a DOS partition table", 510, b"\x55\xaa");

/// Says what a device holds, if it is anything well known.
pub fn recognise(medium: &Medium) -> io::Result<Option<&'static str>> {
    let all = OURS.iter().chain(NEAR_START).copied();
    first_found(medium, all.chain(near_end(medium)).chain([DOS_TABLE]))
}

/// The same, passing over what TPFS itself writes.
pub fn recognise_foreign(medium: &Medium) -> io::Result<Option<&'static str>> {
    let guard = ("", GUARD_PLACE.start as u64, &GUARD[..]);
    let table = first_found(medium, [guard])?.is_none().then_some(DOS_TABLE);
    first_found(
        medium,
        NEAR_START
            .iter()
            .copied()
            .chain(near_end(medium))
            .chain(table),
    )
}

fn near_end(medium: &Medium) -> [Mark; 3] {
    let below_end = |align: u64, back: u64| (medium.bytes / align * align).saturating_sub(back);
    [
        ("a RAID member", below_end(4 * KIB, 8 * KIB), MD_MAGIC),
        ("a RAID member", below_end(64 * KIB, 64 * KIB), MD_MAGIC),
        ("a GPT partition table", below_end(512, 512), b"EFI PART"),
    ]
}

fn first_found(
    medium: &Medium,
    marks: impl IntoIterator<Item = Mark>,
) -> io::Result<Option<&'static str>> {
    for (contents, offset, magic) in marks {
        let mut found = vec![0; magic.len()];
        let len = medium.file.read_at(&mut found, offset)?;
        if found[..len] == *magic {
            return Ok(Some(contents));
        }
    }
    Ok(None)
}

/// Erases all signatures, known here or not, and the [`spares`], from a device of at least 16 MiB.
pub fn wipe(medium: &Medium) -> io::Result<()> {
    // These go first: after an interruption, the main superblock must still lead to them.
    spares::erase(medium, spares::find(medium))?;
    let edges = [(0, EDGE), (medium.bytes - EDGE, EDGE)];
    for (offset, len) in edges
        .into_iter()
        .chain(SECOND_HEADERS.map(|it| (it, 8 * KIB)))
    {
        let mut bytes = vec![0; len as usize];
        // Reading first keeps images sparse. Writing may well cure what cannot be read.
        let read = medium.file.read_exact_at(&mut bytes, offset);
        if read.is_err() || bytes.iter().any(|&byte| byte != 0) {
            bytes.fill(0);
            medium.file.write_all_at(&bytes, offset)?;
        }
    }
    medium.file.sync_data()
}
