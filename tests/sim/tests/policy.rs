// SPDX-License-Identifier: GPL-2.0

//! Placement and migration on the simulated clock, with the default tunables.

use super::{numbered, BLOCK, MIB};
use crate::{
    op::{How::*, Op, Op::*, Path},
    rig::{Rig, Shape},
};
use tpfs_engine::{parse_size, Counter, MoverState, Tunable};

/// 16 MiB of PM over 64 MiB of disk.
const ROOMY: Shape = Shape {
    pm: 4096,
    journal: 64,
    disks: &[(16384, 1)],
};

fn with_file() -> Rig {
    let mut rig = Rig::new(ROOMY, 0);
    rig.run(&[Create("a")]);
    rig
}

impl Rig {
    fn assert_placed(&mut self, op: Op, reason: Counter) {
        assert_eq!(
            self.counted(reason, |rig| rig.run(&[op])),
            1,
            "{op:?} as {reason:?}"
        );
    }

    fn prediction(&self, path: &str) -> tpfs_engine::Prediction {
        self.volume.prediction(&self.inode(path).unwrap()).unwrap()
    }

    /// Writes `count` files of `len` bytes to PM, a second apart, with the movers held back.
    fn write_files(&mut self, count: usize, len: u64) -> Vec<Path> {
        let files: Vec<_> = (0..count).map(|index| numbered("f", index)).collect();
        for &file in &files {
            self.volume.host().advance(tpfs_engine::format::SECOND);
            self.run(&[Create(file), Append(file, len, Sync)]);
            // What the page cache loses by chance would get overlays.
            self.inode(file).unwrap().cache().spare();
        }
        files
    }

    /// Repeats `load` once a second.
    fn sustain(&mut self, seconds: usize, load: &[Op]) {
        self.run(&[load, &[Background(1)]].concat().repeat(seconds));
    }

    fn dataflow_blocks(&self) -> [u64; 2] {
        [Counter::ReadBlocks, Counter::ReverseBlocks].map(|it| self.volume.counter(it))
    }
}

#[test]
fn only_large_asynchronous_writes_go_to_disk() {
    let mut rig = with_file();
    (0..3).for_each(|_| rig.assert_placed(Append("a", MIB, Plain), Counter::PlacedSync));
    rig.assert_placed(Append("a", MIB, Plain), Counter::PlacedLargeAsync);
    assert_eq!(rig.tiers("a").last(), Some(&1));
    // Rather than flush the large write, a small one joins it. A synchronous one asks for a flush.
    rig.assert_placed(Append("a", BLOCK, Plain), Counter::PlacedSmall);
    assert_eq!(rig.tiers("a").last(), Some(&1));
    assert!(rig.inode("a").unwrap().has_unsynced_data());
    rig.assert_placed(Append("a", MIB, Sync), Counter::PlacedSync);
    assert_eq!(rig.tiers("a").last(), Some(&0));
    rig.run(&[Pin("a", Some(1))]);
    rig.assert_placed(Append("a", BLOCK, Sync), Counter::PlacedPinned);
    assert_eq!(rig.tiers("a").last(), Some(&1));
    rig.verify();
}

#[test]
fn synchronicity_follows_the_last_interval_between_fsyncs() {
    let mut rig = with_file();
    rig.run(&[Append("a", 1023 * BLOCK, Plain), Fsync("a")]);
    assert!(rig.prediction("a").synchronous);
    rig.run(&[Append("a", 1024 * BLOCK, Plain), Fsync("a")]);
    assert!(!rig.prediction("a").synchronous);
    rig.run(&[Append("a", BLOCK, Plain), Fsync("a")]);
    assert!(rig.prediction("a").synchronous);
    let scores = [
        Counter::SyncRight,
        Counter::SyncWrong,
        Counter::AsyncRight,
        Counter::AsyncWrong,
    ];
    assert_eq!(scores.map(|it| rig.volume.counter(it)), [1023, 0, 1024, 1]);
}

#[test]
fn writes_become_large_by_repeating() {
    for write in [
        Append("a", 16 * BLOCK, Plain),
        Write("a", 0, 16 * BLOCK, Plain),
    ] {
        let mut rig = with_file();
        (0..5).for_each(|_| rig.assert_placed(write, Counter::PlacedSmall));
        rig.assert_placed(write, Counter::PlacedSync);
        assert!(rig.prediction("a").large_writes);
        rig.assert_placed(Write("a", 8 * MIB, 16 * BLOCK, Plain), Counter::PlacedSmall);
    }
}

#[test]
fn a_file_read_more_than_twice_over_is_read_dominated() {
    let mut rig = with_file();
    rig.run(&[
        Append("a", 8 * BLOCK, Plain),
        Read("a", false),
        Read("a", false),
    ]);
    assert!(!rig.prediction("a").read_dominated);
    rig.run(&[Read("a", false)]);
    assert!(rig.prediction("a").read_dominated);
    rig.run(&[Append("a", 1, Plain)]);
    assert!(!rig.prediction("a").read_dominated);
}

#[test]
fn writing_lowers_the_utilization_threshold_and_reading_raises_it() {
    let mut rig = Rig::new(ROOMY, 0);
    rig.tune(Tunable::ReadMigration, "off");
    assert_eq!(rig.volume.utilization_threshold(), 70);
    let files = rig.write_files(40, 64 * BLOCK);
    rig.run(&[Remount(true)]);

    rig.sustain(10, &[Read(files[0], false)]);
    assert_eq!(rig.volume.utilization_threshold(), 90);
    assert_eq!(
        (
            rig.volume.counter(Counter::UtilizationTriggers),
            rig.used(1)
        ),
        (0, 0)
    );

    rig.sustain(30, &[Write(files[39], 0, 64 * BLOCK, Sync)]);
    assert_eq!(rig.volume.utilization_threshold(), 50);
    assert!(rig.volume.counter(Counter::UtilizationTriggers) > 0);
    assert!(rig.used(0) <= ROOMY.pm / 2);
    assert_eq!(rig.volume.mover_state(), MoverState::Idle);
}

#[test]
fn the_coldest_files_leave_first_even_if_untouched_since_mount() {
    for remount in [false, true] {
        let mut rig = Rig::new(ROOMY, 0);
        let mut files = rig.write_files(48, 64 * BLOCK);
        rig.volume.host().advance(tpfs_engine::format::SECOND);
        rig.run(&[Write(files[0], 0, 64 * BLOCK, Sync)]);
        files.rotate_left(1);
        if remount {
            rig.run(&[Remount(true)]);
        }
        rig.run(&[Background(60)]);
        let places: Vec<_> = files.iter().map(|file| rig.tiers(file)[0]).collect();
        assert!(
            places.is_sorted_by(|older, newer| older >= newer),
            "{places:?}"
        );
        assert_eq!((places[0], places[47]), (1, 0));
    }
}

#[test]
fn a_file_in_use_loses_only_its_colder_part() {
    let mut rig = with_file();
    rig.run(&[
        Append("a", 2 * MIB, Sync),
        Background(20),
        Append("a", 2 * MIB, Sync),
    ]);
    rig.run(&[Tune(Tunable::MaxUtilization, "20"), Background(1)]);
    let tiers = rig.tiers("a");
    assert_eq!((tiers[0], tiers[tiers.len() - 1]), (1, 0), "{tiers:?}");
}

/// As SQLite does with its write-ahead log and its database, many times a second.
#[test]
fn a_file_that_is_rewritten_stays_while_another_streams_past() {
    let mut rig = with_file();
    rig.tune(Tunable::MaxUtilization, "35");
    rig.run(&[Create("log")]);
    for lap in 0..40 {
        rig.run(&[
            Write("log", 0, 2 * MIB, Sync),
            Write("log", 2 * MIB, 2 * MIB, Sync),
            Append("a", MIB / 2, Sync),
            Background(i64::from(lap % 8 == 7)),
        ]);
        assert!(rig.tiers("log").iter().all(|&tier| tier == 0), "lap {lap}");
    }
    assert_eq!(rig.tiers("a")[0], 1);

    // It does leave, when it has to.
    rig.run(&[
        Write("log", 0, 2 * MIB, Sync),
        Tune(Tunable::MaxUtilization, "5"),
        Background(0),
    ]);
    assert!(rig.used(0) <= ROOMY.pm / 20);
    rig.verify();
}

#[test]
fn dataflow_needs_an_imbalance_that_lasts() {
    let mut rig = Rig::new(ROOMY, 0);
    let files = rig.write_files(2, MIB);
    let (in_pm, on_disk) = (Read(files[0], false), Read(files[1], false));
    rig.run(&[Migrate(files[1], 1)]);
    rig.sustain(10, &[in_pm, on_disk]);
    for _ in 0..3 {
        rig.sustain(3, &[in_pm, in_pm]);
        rig.sustain(3, &[on_disk, on_disk]);
    }
    assert_eq!(rig.volume.counter(Counter::DataflowTriggers), 0);
    assert_eq!(rig.dataflow_blocks(), [0, 0]);
    rig.sustain(5, &[on_disk, on_disk]);
    assert_eq!(rig.dataflow_blocks(), [0, 256]);
}

#[test]
fn read_migration_waits_until_a_file_is_no_longer_written() {
    let mut rig = Rig::new(ROOMY, 0);
    let file = rig.write_files(1, MIB)[0];
    let reads = [Read(file, false); 4];
    for _ in 0..5 {
        rig.run(&[Append(file, BLOCK, Sync)]);
        rig.sustain(2, &reads);
    }
    assert_eq!(rig.volume.counter(Counter::DataflowTriggers), 1);
    assert_eq!(rig.dataflow_blocks(), [0, 0]);
    rig.sustain(4, &reads);
    assert_eq!(rig.dataflow_blocks(), [261, 0]);
}

#[test]
fn a_steady_load_of_reads_settles() {
    for (count, tier) in [(1, 0), (1, 1), (6, 0), (6, 1)] {
        let mut rig = Rig::new(ROOMY, 0);
        let files = rig.write_files(count, MIB);
        files
            .iter()
            .for_each(|file| rig.run(&[Migrate(file, tier)]));
        let load: Vec<_> = files.iter().map(|file| Read(file, false)).collect();
        rig.sustain(20, &load);
        let moved = rig.dataflow_blocks();
        assert!(moved[usize::from(tier)] > 0, "{count} files on tier {tier}");
        rig.sustain(30, &load);
        assert_eq!(rig.dataflow_blocks(), moved, "{count} files on tier {tier}");
    }
}

#[test]
fn cold_data_reaches_the_last_of_sixteen_disks_in_four_tiers() {
    let disks = Vec::from_iter((0..16).map(|index| (512, 1 + index / 4))).leak();
    let mut rig = Rig::new(
        Shape {
            disks,
            ..Shape::TINY
        },
        0,
    );
    for index in 0..200 {
        rig.run(&[
            Create(numbered("f", index)),
            Append(numbered("f", index), 32 * BLOCK, Sync),
            Background(5),
        ]);
    }
    assert_eq!((rig.tiers("f0"), rig.tiers("f199")), (vec![4], vec![0]));
    let used: Vec<_> = (1..=16).map(|disk| rig.used(disk)).collect();
    assert!(
        used.iter().filter(|&&blocks| blocks > 0).count() >= 12,
        "{used:?}"
    );
    rig.sustain(10, &[Read("f0", false); 16]);
    assert_eq!(rig.overlaid("f0"), 32);
    rig.verify();
    rig.empty();
}

#[test]
fn two_movers_take_one_small_group_from_a_tier_that_is_just_over_its_threshold() {
    let mut rig = Rig::new(
        Shape {
            pm: 4096,
            ..Shape::TINY
        },
        0,
    );
    for file in rig.write_files(29, 16 * BLOCK) {
        rig.run(&[Migrate(file, 1)]);
    }
    let (volume, before) = (rig.volume.clone(), rig.used(1));
    let capacity = volume.device_usage().nth(1).unwrap().total_blocks;
    assert!(before * 100 > capacity * 90);

    // The second runs while the first has copied its group, and has not committed it.
    rig.machine.state().faults.after_copy = Some(Box::new(move || _ = volume.background_step()));
    rig.run(&[Background(20)]);
    assert!(rig.machine.state().faults.after_copy.is_none());
    assert_eq!(before - rig.used(1), capacity / 8);
    rig.verify();
}

#[test]
fn a_cold_small_file_costs_at_most_512_bytes_of_pm() {
    const FILES: u64 = 2000;
    let mut rig = Rig::new(ROOMY, 0);
    for file in (0..FILES).map(|index| numbered("a-typical-name-", index)) {
        rig.run(&[
            Create(file),
            Append(file, 700, Plain),
            Append(file, 900, Plain),
            SetAttr(file, 0o644),
            Append(file, 9, Plain),
        ]);
    }
    rig.run(&[Tune(Tunable::MaxUtilization, "1"), Background(60)]);
    let cost = rig.used(0) * BLOCK / FILES;
    println!("a cold small file costs {cost} bytes of PM");
    assert!(cost <= 512);
    rig.verify();
}

#[test]
fn endless_rewriting_takes_bounded_space() {
    let mut rig = with_file();
    let round = [
        Write("a", 5, 100, Sync),
        SetAttr("a", 0),
        Create("b"),
        Rename("b", "c"),
        Remove("c"),
    ];
    for _ in 0..5000 {
        rig.run(&round);
        assert!(rig.used(0) <= 16);
    }
    assert!(rig.volume.counter(Counter::LogsCleaned) > 20);
    rig.verify();
}

#[test]
fn tunables_take_only_their_ranges() {
    for &tunable in Tunable::ALL {
        let default = tunable.default_setting();
        assert_eq!(tunable.parse(&format!("{default}\n")), Ok(default));
        assert_eq!(Tunable::from_name(tunable.name()), Some(tunable));
        for bad in ["", "-1", "x", "1é", "99999999999999999999", "9999999P"] {
            assert!(tunable
                .parse(bad)
                .unwrap_err()
                .to_string()
                .starts_with(tunable.name()));
        }
    }
    let refusal = |tunable: Tunable, text| tunable.parse(text).unwrap_err().to_string();
    assert_eq!(
        refusal(Tunable::MaxUtilization, "96"),
        "max_utilization must be a number from 1 to 95"
    );
    assert_eq!(
        refusal(Tunable::GroupSize, "4095"),
        "group_size must be a size from 4K to 256M"
    );
    assert_eq!(
        refusal(Tunable::RangeLock, "spin"),
        "range_lock must be one of atomic, interval, inode"
    );
    assert_eq!(
        ["16M", "16m", "16MB", "16 MiB"].map(parse_size),
        [Some(16 * MIB); 4]
    );
    assert_eq!(["M", "16Q", "16bb", "1.5M"].map(parse_size), [None; 4]);
}

#[test]
fn a_move_takes_another_cpus_whole_run_before_its_own_scraps() {
    let mut rig = with_file();
    // One of the disk's two pools is left with nothing but single blocks.
    rig.run(&[Allocate("a", 0, 32 * MIB, false)]);
    for hole in 1..50 {
        rig.run(&[Punch("a", 100 * hole * BLOCK, BLOCK)]);
    }
    let files = rig.write_files(2, MIB);
    // Consecutive operations run on different CPUs.
    rig.run(&[Migrate(files[0], 1), Migrate(files[1], 1)]);
    assert!(files.iter().all(|file| rig.tiers(file) == [1]));
}

#[test]
fn a_stream_uses_every_disk_of_its_tier() {
    let disks = &[(16384, 1), (16384, 1)];
    let mut rig = Rig::new(Shape { disks, ..ROOMY }, 0);
    rig.run(&[Create("a")]);
    (0..4).for_each(|_| rig.run(&[Append("a", 8 * MIB, Plain)]));
    assert!(rig.used(1) >= 2048 && rig.used(2) >= 2048);
}
