// SPDX-License-Identifier: GPL-2.0

//! Volumes with no room.

use super::{numbered, BLOCK, MIB};
use crate::{
    op::{How, How::*, Op, Op::*, Path},
    rig::{Rig, Shape},
    workload::SCALED,
    Explorer,
};
use tpfs_engine::{Error, MoverState};

impl Rig {
    /// Applies the operations that `make` gives for 0, 1, 2... until one finds no space. Returns
    /// the number for which it did.
    fn fill<const N: usize>(&mut self, make: impl Fn(usize) -> [Op; N]) -> usize {
        let mut outcomes =
            (0..).map(|index| make(index).into_iter().try_for_each(|op| self.apply(op)));
        let found = outcomes.position(|outcome| {
            outcome
                .inspect_err(|&it| assert_eq!(it, Error::NoSpace))
                .is_err()
        });
        found.unwrap()
    }

    fn free_on_disks(&self) -> u64 {
        let disks = self.volume.device_usage().skip(1);
        disks.map(|disk| disk.total_blocks - disk.used_blocks).sum()
    }
}

fn file(index: usize) -> Path {
    numbered("f", index)
}

#[test]
fn a_write_finds_no_space_only_when_no_disk_has_any() {
    let loads: [(u64, How); 5] = [
        (3000, Sync),
        (40_000, Sync),
        (40_000, Plain),
        (MIB, Plain),
        (2 * MIB, Sync),
    ];
    for (len, how) in loads {
        let mut rig = Rig::new(Shape::TINY, 0);
        rig.run(&SCALED);
        rig.run(&[Create("a")]);
        rig.fill(|_| [Append("a", len, how)]);
        assert_eq!(rig.free_on_disks(), 0, "appends of {len} bytes, {how:?}");
        rig.run(&[Fsync("a"), Background(40)]);
        assert!(matches!(
            rig.volume.mover_state(),
            MoverState::DisksFull | MoverState::Idle
        ));
        rig.verify();
        rig.run(&[Truncate("a", 5000), Append("a", MIB, how)]);
        rig.verify();
        rig.empty();
    }
}

#[test]
fn pm_full_of_data() {
    let mut rig = Rig::new(Shape::PM_ONLY, 0);
    rig.run(&[Create("a")]);
    rig.fill(|_| [Append("a", BLOCK, Sync)]);
    assert!(rig.used(0) > 470);
    assert!(
        rig.volume.usage().available_blocks < 2,
        "an append takes a block and a log page"
    );
    rig.run(&[
        Punch("a", 100, 3 * BLOCK),
        Truncate("a", MIB),
        Append("a", BLOCK, Sync),
    ]);
    rig.verify();
    rig.empty();
}

#[test]
fn pm_full_of_metadata() {
    for shape in [Shape::PM_ONLY, Shape::TINY] {
        let mut rig = Rig::new(shape, 0);
        let files = rig.fill(|index| [Create(file(index))]);
        assert!(files > 4000, "only {files} files fit");
        rig.run(&[Remount(true)]);
        rig.verify();
        rig.empty();
    }
}

/// Fills every device with small files, and what is left of PM with names.
fn all_full() -> (Rig, usize) {
    let mut rig = Rig::new(Shape::TINY, 0);
    rig.run(&SCALED);
    let files = rig.fill(|index| {
        let path = file(index);
        [
            Create(path),
            Append(path, 3 * BLOCK, Plain),
            Link(path, numbered("l", index)),
        ]
    });
    rig.sync_all().unwrap();
    rig.fill(|index| [Create(numbered("empty", index))]);
    assert_eq!(rig.volume.usage().available_blocks, 0);
    (rig, files)
}

#[test]
fn every_file_of_a_full_volume_can_be_truncated() {
    let (mut rig, files) = all_full();
    // This frees nothing, and adds to every log.
    for size in [3 * BLOCK - 1, 3 * BLOCK - 2, 0] {
        (0..files).for_each(|index| rig.run(&[Truncate(file(index), size)]));
    }
    rig.verify();
    rig.empty();
}

#[test]
fn every_name_on_a_full_volume_can_be_removed() {
    let (mut rig, files) = all_full();
    (0..files).for_each(|index| rig.run(&[Remove(numbered("l", index))]));
    rig.verify();
    rig.empty();
}

#[test]
fn punching_cannot_use_up_the_room_for_deleting() {
    let (mut rig, files) = all_full();
    for index in 0..files {
        let outcome = rig.apply(Punch(file(index), 5, 5));
        assert!(matches!(outcome, Ok(()) | Err(Error::NoSpace)));
    }
    (0..files).for_each(|index| rig.run(&[Punch(file(index), BLOCK, BLOCK)]));
    rig.verify();
    rig.empty();
}

#[test]
fn writeback_needs_no_space_that_write_did_not_find() {
    let mut rig = Rig::new(
        Shape {
            disks: &[(8192, 1)],
            ..Shape::TINY
        },
        0,
    );
    rig.run(&SCALED);
    for index in 0..100 {
        rig.run(&[
            Create(file(index)),
            SetAttr(file(index), 0),
            SetAttr(file(index), 1),
            Append(file(index), 3 * BLOCK, Plain),
        ]);
    }
    rig.fill(|index| [Create(numbered("empty", index))]);
    (0..100).for_each(|index| rig.run(&[Fsync(file(index))]));
    rig.verify();
    rig.empty();
}

#[test]
fn a_full_volume_survives_a_crash() {
    let mut rig = Rig::new(Shape::PM_ONLY, 0);
    rig.run(&[Create("a"), Create("b"), Append("b", 9000, Sync)]);
    rig.fill(|_| [Append("a", BLOCK, Sync)]);
    rig.machine.record();
    let mut explorer = Explorer::new(1);
    explorer.crash(&mut rig, &[Remount(true), Truncate("b", 1), Remove("a")]);
    assert!(explorer.distinct_states() > 20);
}
