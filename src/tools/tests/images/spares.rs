// SPDX-License-Identifier: GPL-2.0

//! mkfs leaves no spare superblock from which a checker could revive another file system.

use crate::cli::{Sandbox, MIB};
use std::{fs::File, os::unix::fs::FileExt};

const GIB: u64 = 1 << 30;

/// The superblocks of a former file system. `tests/guest/neighbours.sh` has real ones.
struct Former {
    name: &'static str,
    device_bytes: u64,
    superblock: Vec<u8>,
    primary: Option<u64>,
    spares: Vec<u64>,
}

fn superblock(fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut bytes = vec![0; 1024];
    for (offset, field) in fields {
        bytes[*offset..][..field.len()].copy_from_slice(field);
    }
    bytes
}

const SPARSE: (usize, &[u8]) = (100, &[1]);

fn ext(
    name: &'static str,
    (size_order, group_blocks): (u8, u32),
    features: &[(usize, &[u8])],
    groups: &[u64],
) -> Former {
    let (block_size, first_block) = (1024 << size_order, u8::from(size_order == 0));
    let place = |group| (u64::from(first_block) + group * u64::from(group_blocks)) * block_size;
    let geometry: [(usize, &[u8]); 4] = [
        (20, &[first_block]),
        (24, &[size_order]),
        (32, &group_blocks.to_le_bytes()),
        (56, b"\x53\xef"),
    ];
    Former {
        name,
        device_bytes: place(groups[groups.len() - 1]) + 16 * MIB,
        superblock: superblock(&[&geometry, features].concat()),
        primary: Some(1024),
        spares: groups.iter().copied().map(place).collect(),
    }
}

fn xfs(name: &'static str, groups: u64, group_blocks: u32) -> Former {
    let stride = u64::from(group_blocks) * 4096;
    Former {
        name,
        device_bytes: groups * stride,
        superblock: superblock(&[
            (0, b"XFSB\0\0\x10\0"),
            (84, &group_blocks.to_be_bytes()),
            (120, &[12]),
        ]),
        primary: Some(0),
        spares: (1..groups).map(|group| group * stride).collect(),
    }
}

fn fixed(name: &'static str, magic: (usize, &[u8]), spares: &[u64]) -> Former {
    Former {
        name,
        device_bytes: spares[spares.len() - 1] + 16 * MIB,
        superblock: superblock(&[magic]),
        primary: None,
        spares: spares.into(),
    }
}

fn without_primary(former: Former) -> Former {
    let primary = None;
    Former { primary, ..former }
}

#[test]
fn no_spare_superblock_survives() {
    let sparse = [1, 3, 5, 7, 9, 25, 27, 49];
    let named: [(usize, &[u8]); 3] = [(93, &[2]), (588, &[1]), (592, &[22])];
    for former in [
        without_primary(ext("1K blocks", (0, 8192), &[SPARSE], &sparse)),
        without_primary(ext("2K blocks", (1, 16384), &[SPARSE], &sparse)),
        without_primary(ext("4K blocks", (2, 32768), &[SPARSE], &sparse)),
        without_primary(ext("64K blocks", (6, 65528), &[SPARSE], &[1, 3])),
        without_primary(ext("not sparse", (2, 32768), &[], &[1, 2, 3, 4, 6])),
        without_primary(ext("two spares", (2, 32768), &named, &[1, 22])),
        ext("odd groups", (2, 5000), &[SPARSE], &sparse),
        without_primary(xfs("usual XFS", 4, 25_000)),
        without_primary(xfs("XFS on RAID", 16, 25_000)),
        xfs("odd XFS", 7, 25_001),
        fixed("Btrfs", (64, b"_BHRfS_M"), &[64 * MIB, 256 * GIB]),
        fixed("OCFS2", (0, b"OCFSV2"), &[GIB, 4 * GIB]),
        fixed("Ceph", (0, b"bluestore block device"), &[GIB, 10 * GIB]),
    ] {
        let sandbox = Sandbox::with(&["pm"]);
        sandbox.add("disk", former.device_bytes);
        for &place in former.primary.iter().chain(&former.spares) {
            sandbox.patch("disk", place, &former.superblock);
        }
        sandbox.run("mkfs.tpfs -f pm disk").expect(0, "");
        let disk = File::open(sandbox.path("disk")).unwrap();
        for place in former.spares {
            let mut left = [0; 1024];
            disk.read_exact_at(&mut left, place).unwrap();
            assert!(left == [0; 1024], "{}: byte {place}", former.name);
        }
    }
}
