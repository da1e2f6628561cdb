// SPDX-License-Identifier: GPL-2.0

//! Defragmentation: what it achieves, that it ends, and crashes in the middle of it.

use super::{numbered, BLOCK, MIB};
use crate::{
    explore::fixture,
    op::{How::*, Op, Op::*, Path},
    rig::{Rig, Shape},
};
use fastrand::Rng;
use tpfs_engine::{Counter, Tunable};

/// 8 MiB of PM over 128 MiB of disk.
const ROOMY: Shape = Shape {
    pm: 2048,
    journal: 64,
    disks: &[(32768, 1)],
};

/// Long enough for the movers to see that the disks are idle, and to look twice at what they move.
const IDLE: [Op; 4] = [
    Background(1),
    Background(11),
    Background(11),
    Background(11),
];

/// Leaves the fixture's `b` in several places on its disk, and partly in the journal and in PM.
pub(super) const FRAGMENT_B: [Op; 7] = [
    Write("b", 3 * BLOCK, 11 * BLOCK, Plain),
    Fsync("b"),
    Write("b", 5 * BLOCK, 3 * BLOCK, Plain),
    Fsync("b"),
    Tune(Tunable::JournalMaxWrite, "4K"),
    Write("b", 9 * BLOCK, 2 * BLOCK, Sync),
    Background(1),
];

/// A volume whose file `a` has so many MiB on the disk, in one run.
fn with_file(mebibytes: usize) -> Rig {
    let mut rig = Rig::new(ROOMY, 0);
    rig.tune(Tunable::SyncThreshold, "1");
    rig.tune(Tunable::LargeWrite, "128K");
    rig.run(&[Create("a")]);
    rig.run(&vec![Append("a", MIB, Plain); mebibytes]);
    rig.run(&[Fsync("a")]);
    assert_eq!(rig.tiers("a"), [1]);
    rig
}

impl Rig {
    /// Overwrites so many random pieces of `a`, each of `len` bytes.
    fn overwrite_pieces(&mut self, count: usize, len: u64, how: crate::op::How) {
        let (mut rng, size) = (Rng::with_seed(len), self.inode("a").unwrap().size());
        for _ in 0..count {
            self.run(&[
                Write("a", rng.u64(..size / len) * len, len, how),
                Fsync("a"),
            ]);
        }
    }

    /// Checks that another hour changes no byte of any device.
    fn assert_rests(&mut self) {
        let digest = |rig: &Self| rig.machine.state().current.digest();
        let before = digest(self);
        self.run(&[Background(60); 60]);
        assert_eq!(digest(self), before, "an idle volume wrote");
    }

    /// Fills three quarters of the disk with small files, and deletes every other one.
    fn riddle(&mut self, blocks: u64) -> Vec<Path> {
        let count = self.volume.device_usage().nth(1).unwrap().total_blocks * 3 / 4 / blocks;
        let files = Vec::from_iter((0..count).map(|index| numbered("f", index)));
        for &file in &files {
            self.run(&[
                Create(file),
                Append(file, blocks * BLOCK, Sync),
                Migrate(file, 1),
            ]);
        }
        let (gone, kept) = (0..).zip(files).partition::<Vec<_>, _>(|it| it.0 % 2 == 0);
        gone.into_iter().for_each(|it| self.run(&[Remove(it.1)]));
        kept.into_iter().map(|it| it.1).collect()
    }
}

#[test]
fn idle_movers_join_a_file_that_large_overwrites_have_scattered_and_then_rest() {
    for how in [Plain, Direct] {
        let mut rig = with_file(24);
        rig.overwrite_pieces(150, MIB / 8, how);
        assert!(rig.tiers("a").len() > 100);
        let moved = rig.counted(Counter::DefragBlocks, |rig| rig.run(&IDLE));
        assert!(rig.tiers("a").len() <= 3, "{:?}", rig.tiers("a"));
        assert!(moved <= 30 * MIB / BLOCK, "{moved} blocks moved");
        rig.assert_rests();
        rig.verify();
        rig.audit();
    }
}

#[test]
fn they_wait_while_the_disks_are_busy_or_it_is_switched_off() {
    let mut rig = with_file(2);
    rig.overwrite_pieces(8, MIB / 8, Direct);
    for _ in 0..30 {
        rig.machine.state().traffic.demand.asked += 100;
        rig.run(&[Background(1)]);
    }
    rig.tune(Tunable::Defrag, "off");
    rig.run(&IDLE);
    assert_eq!(rig.volume.counter(Counter::DefragBlocks), 0);
    rig.tune(Tunable::Defrag, "on");
    rig.run(&IDLE);
    assert_eq!(rig.tiers("a"), [1]);
}

#[test]
fn data_in_pm_is_taken_along_once_it_is_cold_unless_it_is_pinned() {
    let mut rig = with_file(2);
    let overwrite = Write("a", MIB, 24 * BLOCK, Sync);
    rig.tune(Tunable::Journal, "off");
    rig.run(&[overwrite, Background(4)].repeat(10));
    assert_eq!(rig.tiers("a"), [1, 0, 1]);
    rig.run(&IDLE);
    assert_eq!(rig.tiers("a"), [1]);

    rig.run(&[Pin("a", Some(0)), overwrite]);
    rig.run(&IDLE);
    assert!(rig.tiers("a").contains(&0));
    rig.verify();
}

#[test]
fn a_file_from_an_earlier_mount_is_found_without_loading_the_others() {
    let mut rig = with_file(2);
    rig.overwrite_pieces(8, MIB / 8, Direct);
    for file in (0..100).map(|index| numbered("f", index)) {
        rig.run(&[Create(file), Append(file, MIB / 8, Direct)]);
    }
    rig.run(&[Remount(false)]);
    rig.run(&IDLE);
    assert!(rig.volume.host().cached().len() <= 2);
    assert_eq!(rig.tiers("a"), [1]);
}

#[test]
fn a_journal_that_is_left_alone_is_checkpointed() {
    let mut rig = Rig::new(
        Shape {
            pm: 4096,
            journal: 512,
            ..ROOMY
        },
        0,
    );
    rig.run(&[Create("a"), Append("a", 3 * MIB, Sync), Migrate("a", 1)]);
    for block in 0..300 {
        rig.run(&[
            Write("a", 2 * block * BLOCK, 100, Sync),
            Background(block as i64 % 2),
        ]);
    }
    assert_eq!(rig.volume.journal_usage().live_blocks, 300);
    rig.run(&IDLE);
    assert_eq!(rig.volume.journal_usage().live_blocks, 0);
    rig.assert_rests();
    rig.verify();
}

#[test]
fn a_few_seeks_are_not_worth_copying_a_long_file() {
    let mut rig = with_file(32);
    rig.run(&[
        Write("a", 10 * MIB, MIB / 8, Direct),
        Write("a", 20 * MIB, MIB / 8, Direct),
    ]);
    rig.run(&[Fsync("a")]);
    let moved = rig.counted(Counter::DefragBlocks, |rig| rig.run(&IDLE));
    assert_eq!(moved, 2 * 32, "only the two pieces go back");
    assert_eq!(rig.tiers("a"), [1]);
}

#[test]
fn free_space_is_made_into_long_runs() {
    let disks = &[(4096, 1)];
    let mut rig = Rig::new(Shape { disks, ..ROOMY }, 0);
    let files = rig.riddle(4);
    rig.run(&[Remount(false)]);
    let mut runs_for_a_large_file = |idle: &[Op]| {
        rig.run(idle);
        rig.run(&[Create("a"), Allocate("a", 0, 1700 * BLOCK, true)]);
        let runs = rig.tiers("a").len();
        rig.run(&[Remove("a")]);
        runs
    };
    assert!(runs_for_a_large_file(&[]) > 150);
    let runs = runs_for_a_large_file(&IDLE);
    assert!(runs <= 8, "{runs} runs");
    assert!(files.iter().all(|file| rig.tiers(file) == [1]));
    rig.assert_rests();
    rig.verify();
    rig.audit();
}

#[test]
fn an_aged_volume_comes_to_rest() {
    for seed in 0..3 {
        let disks = &[(2048, 1), (2048, 1)];
        let (mut rig, mut rng) = (Rig::new(Shape { disks, ..ROOMY }, 0), Rng::with_seed(seed));
        rig.run(&crate::workload::SCALED);
        let files = Vec::from_iter((0..30).map(|index| numbered("f", index)));
        files.iter().for_each(|file| rig.run(&[Create(file)]));
        for _ in 0..1500 {
            let (file, len) = (files[rng.usize(..30)], rng.u64(1..12) * BLOCK);
            let offset = rng.u64(..120) * BLOCK;
            rig.run(&[match rng.u8(..16) {
                0 => Punch(file, offset, len),
                1 => Allocate(file, offset, len, true),
                2 => Write(file, offset, len, Sync),
                3 => Fsync(file),
                _ => Write(file, offset, len, Direct),
            }]);
        }
        rig.audit();
        let runs = |rig: &Rig| files.iter().map(|it| rig.tiers(it).len()).sum::<usize>();
        let before = runs(&rig);
        rig.run(&[Background(100); 12]);
        assert!(runs(&rig) < before / 2, "{} runs of {before}", runs(&rig));
        rig.assert_rests();
        rig.verify();
        rig.empty();
    }
}

#[test]
fn a_request_for_the_files_own_tier_joins_it_and_empties_the_journal() {
    let mut rig = with_file(24);
    rig.run(&[Write("a", 20 * MIB, 100, Sync)]);
    for piece in 0..40 {
        let offset = piece * MIB / 4;
        rig.run(&[
            Write("a", offset, MIB / 8, Direct),
            Write("a", offset, 20 * BLOCK, Sync),
            Write("a", offset + 40 * BLOCK, 100, Sync),
        ]);
    }
    assert!(rig.volume.journal_usage().live_blocks > 0);
    rig.run(&[Migrate("a", 1)]);
    assert_eq!(rig.tiers("a"), [1, 1]);
    assert_eq!(rig.volume.journal_usage().live_blocks, 0);
    let again = |rig: &mut Rig| rig.run(&[Migrate("a", 1)]);
    assert_eq!(rig.counted(Counter::RequestedBlocks, again), 0);
    rig.verify();
    rig.audit();
}

#[test]
fn a_request_rewrites_a_region_that_is_riddled_with_journalled_blocks() {
    let mut rig = Rig::new(
        Shape {
            pm: 4096,
            journal: 512,
            ..ROOMY
        },
        0,
    );
    rig.run(&[Create("a"), Append("a", 3 * MIB, Sync), Migrate("a", 1)]);
    for block in 0..200 {
        rig.run(&[Write("a", (3 * block + 1) * BLOCK, 100, Sync)]);
    }
    let moved = rig.counted(Counter::RequestedBlocks, |rig| rig.run(&[Migrate("a", 1)]));
    assert_eq!((moved, rig.tiers("a")), (3 * MIB / BLOCK, vec![1]));
    assert_eq!(rig.volume.journal_usage().live_blocks, 0);
    rig.verify();
    rig.audit();
}

#[test]
fn a_request_for_pm_joins_a_file_there() {
    let mut rig = Rig::new(Shape { pm: 4096, ..ROOMY }, 0);
    rig.run(&[Create("a"), Append("a", 2 * MIB + 9 * BLOCK + 5, Sync)]);
    rig.overwrite_pieces(40, BLOCK, Sync);
    rig.run(&[Write("a", 2 * MIB + BLOCK, BLOCK, Sync), Migrate("a", 0)]);
    assert!(rig.tiers("a").len() <= 2, "{:?}", rig.tiers("a"));
    assert_eq!(rig.addr("a", 0).offset() % (2 * MIB), 0);
    rig.verify();
    rig.audit();
}

#[test]
fn crashes_while_a_file_is_joined() {
    let mut rig = fragmented_fixture();
    rig.crash_while(Counter::DefragBlocks, &IDLE);
    assert_eq!(rig.tiers("b"), [1]);

    let mut rig = fragmented_fixture();
    rig.crash_while(Counter::RequestedBlocks, &[Migrate("b", 1)]);
    assert_eq!(rig.tiers("b"), [1]);

    rig.run(&[Write("a", BLOCK, 10, Sync)]);
    rig.crash_while(Counter::RequestedBlocks, &[Migrate("a", 0)]);
    assert_eq!(rig.tiers("a"), [0]);
}

#[test]
fn crashes_while_free_space_is_cleared() {
    let mut rig = Rig::new(Shape::TINY, 0);
    let files = rig.riddle(12);
    rig.crash_while(Counter::DefragBlocks, &IDLE);
    assert!(files.iter().all(|file| rig.tiers(file) == [1]));
}

fn fragmented_fixture() -> Rig {
    let mut rig = fixture(0, None);
    rig.run(&FRAGMENT_B);
    assert!(rig.tiers("b").len() > 3, "{:?}", rig.tiers("b"));
    rig
}
