// SPDX-License-Identifier: GPL-2.0

//! The spare superblocks that other file systems leave deep in a device.
//!
//! A checker that finds one rebuilds its file system from it, over whatever the device holds now.
//! Their places follow from the old superblock. That may be gone, so the places that each mkfs
//! chooses by default are tried too, and any spare that turns up leads to the others.

use super::Medium;
use std::{collections::BTreeSet, io, iter, os::unix::fs::FileExt, thread};
use tpfs_engine::format::{Field, BLOCK_BYTES, BLOCK_SIZE};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

/// As much of a superblock as is needed here.
type Header = [u8; 1024];

/// Spares with fixed places: a magic, its offset in each, and where they are.
const FIXED: [(&[u8], usize, &[u64]); 3] = [
    (b"_BHRfS_M", 64, &[64 * MIB, 256 * GIB, 1 << 50]),
    (
        b"OCFSV2",
        0,
        &[GIB, 4 * GIB, 16 * GIB, 64 * GIB, 256 * GIB, 1024 * GIB],
    ),
    (
        b"bluestore block device",
        0,
        &[GIB, 10 * GIB, 100 * GIB, 1000 * GIB],
    ),
];

/// A file system that is cut into equal groups, with spares at the start of some.
struct Grouped {
    magic: &'static [u8],
    magic_offset: usize,
    /// Where its main superblock is.
    primary: u64,
    /// What a superblock says, if that is possible. It ignores the magic, which wipefs erases.
    stated: fn(&Header) -> Option<Geometry>,
    /// What its mkfs might choose for a device of this size.
    usual: fn(u64) -> Vec<Geometry>,
}

const GROUPED: [Grouped; 2] = [
    Grouped {
        magic: b"\x53\xef",
        magic_offset: 56,
        primary: KIB,
        stated: stated_by_ext,
        usual: usual_for_ext,
    },
    Grouped {
        magic: b"XFSB",
        magic_offset: 0,
        primary: 0,
        stated: stated_by_xfs,
        usual: usual_for_xfs,
    },
];

/// Group `n` starts at byte `origin + n * stride`.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Geometry {
    origin: u64,
    stride: u64,
    groups: Groups,
}

/// Which groups have a spare.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Groups {
    All,
    /// The powers of 3, 5 and 7, from 1.
    Sparse,
    Only([u64; 2]),
}

impl Geometry {
    /// Where the spares lie on a device of `bytes`.
    fn places(self, bytes: u64) -> impl Iterator<Item = u64> {
        let count = bytes.saturating_sub(self.origin).div_ceil(self.stride);
        let powers = |base| iter::successors(Some(1u64), move |it| it.checked_mul(base));
        let groups: Vec<u64> = match self.groups {
            Groups::All => (1..count).collect(),
            Groups::Sparse => [3, 5, 7].into_iter().flat_map(powers).collect(),
            Groups::Only(groups) => groups.into(),
        };
        groups
            .into_iter()
            .filter(move |group| (1..count).contains(group))
            .map(move |group| self.origin + group * self.stride)
    }
}

fn stated_by_ext(header: &Header) -> Option<Geometry> {
    const COMPAT_SPARSE_SUPER2: u64 = 0x200;
    const RO_COMPAT_SPARSE_SUPER: u64 = 0x1;

    let field = |offset: usize| u64::from(u32::get(&header[offset..]));
    let (first_block, size_order, group_blocks) = (field(20), field(24), field(32));
    if first_block > 1 || size_order > 6 || group_blocks < 256 {
        return None;
    }
    let groups = if field(92) & COMPAT_SPARSE_SUPER2 != 0 {
        Groups::Only([field(588), field(592)])
    } else if field(100) & RO_COMPAT_SPARSE_SUPER != 0 {
        Groups::Sparse
    } else {
        Groups::All
    };
    let block_size = KIB << size_order;
    Some(Geometry {
        origin: first_block * block_size,
        stride: group_blocks * block_size,
        groups,
    })
}

/// A group has a block for each bit of one block, as far as a 16-bit count allows.
fn usual_for_ext(_: u64) -> Vec<Geometry> {
    let with_block_size = |block_size: u64| Geometry {
        origin: if block_size == KIB { KIB } else { 0 },
        stride: (8 * block_size).min(65528) * block_size,
        groups: Groups::Sparse,
    };
    (0..=6).map(|order| with_block_size(KIB << order)).collect()
}

fn stated_by_xfs(header: &Header) -> Option<Geometry> {
    let field = |offset: usize| u64::from(u32::from_be_bytes(Field::get(&header[offset..])));
    let (block_size, size_order, group_blocks) = (field(4), header[120], field(84));
    let stride = group_blocks * block_size;
    let is_possible =
        (9..=16).contains(&size_order) && block_size == 1 << size_order && stride >= 16 * MIB;
    is_possible.then_some(Geometry {
        origin: 0,
        stride,
        groups: Groups::All,
    })
}

/// The groups number a power of two, or one for each CPU, and each is under 1 TiB.
fn usual_for_xfs(bytes: u64) -> Vec<Geometry> {
    let cpus = thread::available_parallelism().map_or(4, |it| it.get() as u64);
    let with_count = |count: u64| Geometry {
        origin: 0,
        stride: (bytes / BLOCK_SIZE).div_ceil(count).clamp(1, (1 << 28) - 1) * BLOCK_SIZE,
        groups: Groups::Only([1, count - 1]),
    };
    [4, 8, 16, 32, 64, cpus].map(with_count).into()
}

/// The blocks of a device that hold a spare. What cannot be read cannot be revived either.
pub fn find(medium: &Medium) -> BTreeSet<u64> {
    let mut found = BTreeSet::new();
    for (magic, magic_offset, places) in FIXED {
        for &place in places {
            if read(medium, place).is_some_and(|it| it[magic_offset..].starts_with(magic)) {
                found.insert(place / BLOCK_SIZE);
            }
        }
    }
    for kind in &GROUPED {
        kind.find(medium, &mut found);
    }
    found
}

impl Grouped {
    fn find(&self, medium: &Medium, found: &mut BTreeSet<u64>) {
        let mut geometries = (self.usual)(medium.bytes);
        geometries.extend(read(medium, self.primary).and_then(|it| (self.stated)(&it)));
        let (mut next, mut tried) = (0, BTreeSet::new());
        while let Some(geometry) = geometries.get(next).copied() {
            next += 1;
            for place in geometry.places(medium.bytes) {
                if !tried.insert(place) {
                    continue;
                }
                let is_spare = |it: &Header| it[self.magic_offset..].starts_with(self.magic);
                if let Some(header) = read(medium, place).filter(is_spare) {
                    found.insert(place / BLOCK_SIZE);
                    let new = (self.stated)(&header).filter(|it| !geometries.contains(it));
                    geometries.extend(new);
                }
            }
        }
    }
}

fn read(medium: &Medium, offset: u64) -> Option<Header> {
    let mut header = [0; size_of::<Header>()];
    medium.file.read_exact_at(&mut header, offset).ok()?;
    Some(header)
}

/// Zeros `blocks`, durably.
pub fn erase(medium: &Medium, blocks: impl IntoIterator<Item = u64>) -> io::Result<()> {
    for block in blocks {
        let offset = block * BLOCK_SIZE;
        let len = (medium.bytes - offset).min(BLOCK_SIZE) as usize;
        medium.file.write_all_at(&[0; BLOCK_BYTES][..len], offset)?;
    }
    medium.file.sync_data()
}
