// SPDX-License-Identifier: GPL-2.0

//! Volumes with no room.

use super::{numbered, BLOCK, MIB};
use crate::{
    op::{How, How::*, Op, Op::*, Path},
    rig::{Rig, Shape},
    workload::SCALED,
    Explorer,
};
use std::sync::atomic::Ordering::Relaxed;
use tpfs_engine::{Counter, Error, MoverState, Tunable};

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
    // 24 blocks are kept for deleting, and 72 for overwriting.
    assert!(rig.used(0) + 72 > 470);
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
    // With no disk, PM has the room for an overwrite too.
    for (shape, least) in [(Shape::PM_ONLY, 3500), (Shape::TINY, 4000)] {
        let mut rig = Rig::new(shape, 0);
        let files = rig.fill(|index| [Create(file(index))]);
        assert!(files > least, "only {files} files fit");
        rig.run(&[Remount(true)]);
        rig.verify();
        rig.empty();
    }
}

/// Fills every device with small files, and what is left of PM with names.
fn all_full() -> (Rig, usize) {
    let mut rig = Rig::new(Shape::TINY, 0);
    rig.run(&SCALED);
    rig.run(&[Create("rest")]);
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
    rig.fill(|_| [Append("rest", BLOCK, Sync)]);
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

/// The least PM that mkfs takes: alone, with a journal, and with a disk but no journal.
const SMALLEST: [Shape; 3] = [
    Shape {
        pm: 4096,
        journal: 0,
        disks: &[],
    },
    Shape {
        pm: 4096,
        journal: 512,
        disks: &[(2048, 1)],
    },
    Shape {
        pm: 4096,
        journal: 0,
        disks: &[(2048, 1)],
    },
];

impl Rig {
    /// Leaves no room for another block of data.
    fn fill_with_data(&mut self) {
        self.run(&[Create("filler")]);
        for len in [MIB, 16 * BLOCK, BLOCK] {
            self.fill(|_| [Append("filler", len, Sync)]);
            self.run(&[Background(5)]);
        }
        self.fill(|_| [Append("filler", BLOCK, Sync)]);
        assert!(self.volume.usage().available_blocks < 4);
    }
}

#[test]
fn a_full_volume_can_be_overwritten_anywhere() {
    for shape in SMALLEST {
        let mut rig = Rig::new(shape, 0);
        rig.run(&[
            Create("old"),
            Append("old", 3 * MIB, Sync),
            Migrate("old", 1),
        ]);
        rig.run(&[
            Create("pinned"),
            Pin("pinned", Some(0)),
            Append("pinned", 3 * MIB, Sync),
        ]);
        rig.fill_with_data();
        let mut rng = fastrand::Rng::with_seed(0);
        for len in [1, 100, BLOCK, 17 * BLOCK, MIB, 2 * MIB].repeat(4) {
            for path in ["old", "pinned", "filler"] {
                let how = [Plain, Sync, Direct][rng.usize(..3)];
                rig.run(&[
                    Write(path, rng.u64(..MIB), len, how),
                    Store(path, rng.u64(..MIB)),
                ]);
                // What an overwrite gives back is not for others to take.
                rig.fill(|_| [Append("filler", BLOCK, Sync)]);
            }
        }
        for _ in 0..1000 {
            rig.run(&[
                Write("old", rng.u64(..2 * MIB), 100, Sync),
                Write("pinned", rng.u64(..2 * MIB), 100, Sync),
            ]);
        }
        rig.verify();
        rig.empty();
    }
}

#[test]
fn preallocated_space_can_be_filled_in_small_records_on_a_full_volume() {
    for shape in SMALLEST {
        let mut rig = Rig::new(shape, 0);
        rig.run(&[Create("within"), Allocate("within", 0, MIB, true)]);
        rig.run(&[Create("beyond"), Allocate("beyond", 0, MIB, false)]);
        rig.fill_with_data();
        for offset in (0..MIB - 1000).step_by(1000) {
            rig.run(&[
                Write("within", offset, 1000, Sync),
                Append("beyond", 1000, Sync),
            ]);
            rig.fill(|_| [Append("filler", BLOCK, Sync)]);
        }
        assert_eq!(
            rig.apply(Append("beyond", BLOCK, Sync)),
            Err(Error::NoSpace)
        );
        rig.verify();
        rig.empty();
    }
}

#[test]
fn an_overwrite_on_a_full_volume_survives_a_crash() {
    for shape in [Shape::PM_ONLY, Shape::TINY] {
        let mut rig = Rig::new(shape, 0);
        rig.run(&[Create("a"), Append("a", 20 * BLOCK, Sync), Migrate("a", 1)]);
        rig.fill_with_data();
        rig.machine.record();
        let mut explorer = Explorer::new(1);
        explorer.crash(
            &mut rig,
            &[
                Write("a", 100, 6 * BLOCK, Sync),
                Write("a", 5000, 100, Sync),
            ],
        );
        assert!(explorer.distinct_states() > 20);
    }
}

#[test]
fn creation_fails_first_and_last_for_root() {
    for shape in [
        SMALLEST[0],
        Shape {
            disks: &[(16384, 1)],
            ..SMALLEST[1]
        },
    ] {
        let mut rig = Rig::new(shape, 0);
        rig.run(&[Create("log"), Append("log", 10, Sync)]);
        rig.volume.host().is_privileged.store(false, Relaxed);
        let foretold = rig.volume.room_for_inodes();
        let made = rig.fill(|index| [Create(file(index))]) as u64;
        assert!(
            made.abs_diff(foretold) < made / 20,
            "{made} files, of {foretold}"
        );
        assert!(rig.volume.room_for_inodes() < made / 100);
        assert!(rig.fill(|index| [Link("log", numbered("l", index))]) < 100);
        assert_eq!(
            rig.apply(Xattr("log", "user.a", Some(10))),
            Err(Error::NoSpace)
        );

        let appends = if shape.disks.is_empty() { 10 } else { 2000 };
        rig.run(&[Append("log", BLOCK, Sync)].repeat(appends));
        rig.volume.host().is_privileged.store(true, Relaxed);
        assert!(rig.fill(|index| [Create(numbered("root", index))]) > 100);
        rig.run(&[Append("log", BLOCK, Sync)].repeat(appends));
        rig.verify();
    }
}

/// Its writers would wait for the disk, behind all that bulk writers have queued there.
#[test]
fn a_log_in_use_stays_in_pm_while_new_names_have_room() {
    let mut rig = Rig::new(
        Shape {
            pm: 4096,
            ..Shape::TINY
        },
        0,
    );
    rig.run(&[Create("pinned"), Pin("pinned", Some(0)), Mkdir("d")]);
    (0..400).for_each(|index| rig.run(&[Create(numbered("d/f", index))]));
    let pm = rig.volume.device_usage().next().unwrap().total_blocks;
    while rig.used(0) < pm * 91 / 100 {
        rig.run(&[Append("pinned", 8 * BLOCK, Sync)]);
    }
    rig.run(&[Create("d/last"), Background(1)]);
    assert_eq!(rig.volume.counter(Counter::LogsDemoted), 0);
    rig.run(&[Background(5)]);
    assert!(rig.volume.counter(Counter::LogsDemoted) > 0);
}

#[test]
fn a_move_that_would_not_fit_is_refused_before_it_begins() {
    let mut rig = Rig::new(
        Shape {
            disks: &[(16384, 1), (512, 2)],
            ..SMALLEST[1]
        },
        0,
    );
    for path in ["first", "second", "cold"] {
        rig.run(&[Create(path), Append(path, 8 * MIB, Plain), Fsync(path)]);
    }
    rig.run(&[Pin("first", Some(0)), Migrate("first", 0), Remount(true)]);
    let second = rig.inode("second").unwrap();
    for tier in [0, 2] {
        let refusal = std::iter::repeat_with(|| rig.volume.migrate(&second, 0, tier))
            .find(|it| *it != Ok(Some(0)));
        assert_eq!(refusal, Some(Err(Error::NoSpace)));
        assert_eq!(rig.tiers("second"), [1]);
    }
    drop(second);
    // Data that is not pinned makes way.
    rig.run(&[
        Pin("first", None),
        Pin("second", Some(0)),
        Migrate("second", 0),
    ]);
    assert!(rig.tiers("second").iter().all(|&tier| tier == 0));
    rig.verify();
}

#[test]
fn bulk_data_leaves_pm_for_small_synchronous_writes() {
    let mut rig = Rig::new(
        Shape {
            disks: &[(16384, 1)],
            ..SMALLEST[1]
        },
        0,
    );
    // No mover can help, as if the disk were busy.
    rig.run(&[
        Tune(Tunable::SyncThreshold, "16"),
        Create("log"),
        Create("bulk"),
        Pin("bulk", Some(0)),
    ]);
    while rig.volume.counter(Counter::PlacedOverflow) == 0 {
        rig.run(&[Append("bulk", 8 * BLOCK, Plain)]);
    }
    rig.run(&[Append("bulk", 8 * BLOCK, Plain)].repeat(100));
    let appends = [Append("log", 200, Plain), Fsync("log")].repeat(1000);
    assert_eq!(
        rig.counted(Counter::WritePmBytes, |rig| rig.run(&appends)),
        200_000
    );
    rig.run(&[Create("new")]);
    rig.verify();
}

#[test]
fn the_cleaner_leaves_what_is_promised_to_others() {
    let mut rig = Rig::new(
        Shape {
            pm: 1100,
            ..Shape::PM_ONLY
        },
        0,
    );
    let set = |index, len| Xattr("big", numbered("user.", index), len);
    rig.run(&[Create("big"), Append("big", BLOCK, Sync), Create("a")]);
    (0..24).for_each(|index| rig.run(&[set(index, Some(56_000))]));
    (0..200 * 63).for_each(|index| rig.run(&[Link("a", numbered("l", index))]));
    rig.fill_with_data();
    // Half the log dies. Only the 200 pages that are promised could hold the other half.
    let cleaned = rig.counted(Counter::LogsCleaned, |rig| {
        (0..12).for_each(|index| rig.run(&[set(index, None)]));
        rig.run(&[Truncate("big", 0)]);
    });
    assert_eq!(cleaned, 0);

    rig.verify();
    rig.empty();
}
