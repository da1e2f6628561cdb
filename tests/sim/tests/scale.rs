// SPDX-License-Identifier: GPL-2.0

//! Work does not grow with the extents of a file, nor loading with the files of a volume. Work is
//! counted in searches of a leaf of an extent map.

use super::{numbered, BLOCK};
use crate::{
    op::{How::*, Op::*},
    rig::{fsck, Rig, Shape},
    world::{Inode, Volume, LOOKUPS},
};
use std::sync::Arc;
use tpfs_engine::{format::MAX_FILE_BLOCKS, seam::Host, AttrChange, Counter, Tunable, Write};

/// The extents that one record of a renewal restates.
const SLICE: u64 = 145;

/// Writes a number at the start of a block, durably, behind the model's back.
pub(super) fn write_number(volume: &Volume, inode: &Inode, block: u64, number: u64) {
    let mut write = Write::new(Some(block * BLOCK), 8, volume.host().now());
    write.sync = true;
    let bytes = number.to_le_bytes();
    volume.write(inode, &mut write, &mut &bytes[..]).unwrap();
    volume.sync(inode).unwrap();
}

pub(super) fn read_number(volume: &Volume, inode: &Inode, block: u64) -> u64 {
    let mut bytes = [0; 8];
    let sink = &mut &mut bytes[..];
    volume.read(inode, block * BLOCK, 8, true, sink).unwrap();
    u64::from_le_bytes(bytes)
}

/// Makes the file "a", in which every fourth block is an extent on a disk.
pub(super) fn sparse_file(rig: &mut Rig, extents: u64) -> Arc<Inode> {
    rig.run(&[Tune(Tunable::Defrag, "off"), Create("a"), Pin("a", Some(1))]);
    let (inode, time) = (rig.inode("a").unwrap(), rig.volume.host().now());
    for offset in (0..extents).map(|index| 4 * index * BLOCK) {
        let bytes = offset..offset + BLOCK;
        rig.volume.preallocate(&inode, bytes, true, time).unwrap();
    }
    rig.run(&[Pin("a", None)]);
    assert_eq!(inode.extents_in(0..MAX_FILE_BLOCKS), extents);
    inode
}

/// The lookups that `work` makes, and those that are left without the renewal of logs.
fn lookups(volume: &Volume, work: impl FnOnce()) -> (u64, u64) {
    let (before, slices) = (LOOKUPS.get(), volume.counter(Counter::LogSlices));
    work();
    let all = LOOKUPS.get() - before;
    let restated = SLICE * (volume.counter(Counter::LogSlices) - slices);
    (all, all.saturating_sub(restated))
}

/// What a write, a read and the move of a block cost in a file of so many extents.
fn costs(extents: u64) -> [f64; 3] {
    const WRITES: u64 = 3000;
    let shape = Shape {
        pm: 4096,
        journal: 16,
        disks: &[(60_000, 1)],
    };
    let mut rig = Rig::new(shape, 0);
    let empty = rig.used(0);
    let inode = sparse_file(&mut rig, extents);
    rig.tune(Tunable::GroupSize, "256K");
    rig.tune(Tunable::MaxUtilization, "40");
    let (volume, mut sums) = (&*rig.volume, [0; 3]);
    for index in 0..WRITES {
        let block = 4 * (index * 7919 % extents) + 2;
        volume.host().advance(10_000_000);
        let (all, write) = lookups(volume, || write_number(volume, &inode, block, index));
        assert!(all < 10 * SLICE, "a write made {all} lookups");
        let read = || assert_eq!(read_number(volume, &inode, block), index);
        sums[0] += write;
        sums[1] += lookups(volume, read).0;
        let (all, step) = lookups(volume, || _ = volume.background_step());
        assert!(all < 150 * SLICE, "a step made {all} lookups");
        sums[2] += step;
    }
    let moved = volume.counter(Counter::BasicBlocks) + volume.counter(Counter::GroupBlocks);
    assert!(moved > WRITES / 4, "only {moved} blocks moved");

    let emptied = AttrChange {
        size: Some(0),
        ..Default::default()
    };
    let (all, _) = lookups(volume, || volume.set_attr(&inode, &emptied).unwrap());
    assert!(all < extents / 2, "truncation made {all} lookups");
    assert_eq!((inode.blocks(), rig.used(1)), (0, 0));
    assert_eq!(inode.extents_in(0..MAX_FILE_BLOCKS), 0);
    assert!(rig.used(0) < empty + 8, "the log has not shrunk");
    fsck(&rig.machine);
    let [write, read, step] = sums.map(|sum| sum as f64);
    [
        write / WRITES as f64,
        read / WRITES as f64,
        step / moved as f64,
    ]
}

#[test]
fn a_write_a_read_and_a_move_cost_the_same_with_five_times_the_extents() {
    let (few, many) = (costs(10_000), costs(50_000));
    println!("lookups for a write, a read and a block moved: {few:.1?}, then {many:.1?}");
    for (few, many) in few.into_iter().zip(many) {
        assert!(many <= 1.5 * few, "{few} lookups became {many}");
    }
}

#[test]
fn the_sweep_loads_only_the_files_that_then_move() {
    let shape = Shape {
        pm: 2048,
        ..Shape::TINY
    };
    let mut rig = Rig::new(shape, 0);
    for path in (0..300).map(|index| numbered("f", index)) {
        rig.run(&[Create(path)]);
    }
    rig.run(&[Create("cold"), Append("cold", 40 * BLOCK, Sync)]);
    rig.run(&[Remount(true), Tune(Tunable::MaxUtilization, "1")]);
    rig.run(&[Tune(Tunable::LogUtilization, "95"), Background(40)]);
    let loaded = rig.volume.host().cached().len();
    assert!(loaded <= 2, "{loaded} inodes were loaded");
    assert!(rig.tiers("cold").iter().all(|&tier| tier > 0));
    rig.verify();
}
