// SPDX-License-Identifier: GPL-2.0

//! The data journal: each mechanism crashed at every point, and its wear.

use super::BLOCK;
use crate::{
    explore::fixture,
    op::{How::*, Op, Op::*},
    rig::{Rig, Shape},
    workload::SCALED,
};
use tpfs_engine::{Counter, Tunable};

fn overwrite(block: u64) -> Op {
    Write("b", block * BLOCK + 77, 100, Sync)
}

/// A volume whose file `b` is so many blocks on a disk, and whose journal keeps to its area.
fn with_cold_file(journal: u64, blocks: u64) -> Rig {
    let mut rig = Rig::new(
        Shape {
            journal,
            ..Shape::TINY
        },
        0,
    );
    rig.run(&SCALED);
    rig.tune(Tunable::JournalBorrow, "off");
    rig.run(&[Create("b"), Append("b", blocks * BLOCK, Plain), Fsync("b")]);
    rig
}

#[test]
fn commit() {
    fixture(0, None).crash_while(
        Counter::JournalFullWrites,
        &[overwrite(0), Write("b", 4000, 2 * BLOCK, Sync)],
    );
}

#[test]
fn delta_update() {
    let mut rig = fixture(0, None);
    let stored = rig.counted(Counter::JournalStoredBytes, |rig| {
        rig.crash_while(Counter::JournalDeltaWrites, &[overwrite(1)]);
    });
    assert!(
        stored < 256,
        "{stored} bytes were stored for two small writes"
    );
}

#[test]
fn wear_swap() {
    fixture(0, None).crash_while(Counter::JournalSwaps, &[overwrite(1); 12]);
}

#[test]
fn collection() {
    let twice_each: Vec<_> = (0..16).map(|write| overwrite(write / 2)).collect();
    let mut rig = with_cold_file(16, 8);
    rig.crash_while(Counter::JournalCollections, &twice_each);
    rig.run(&[Background(1)]);
    assert_eq!(rig.volume.counter(Counter::JournalCheckpoints), 0);
}

#[test]
fn checkpoint_when_old() {
    let mut rig = fixture(0, None);
    rig.run(&[Background(290)]);
    assert_eq!(rig.volume.journal_usage().live_blocks, 1);
    rig.crash_while(Counter::CheckpointBlocks, &[Background(10)]);
    assert_eq!(rig.volume.journal_usage().live_blocks, 0);
}

#[test]
fn checkpoint_when_full() {
    let mut rig = with_cold_file(16, 24);
    rig.crash_while(
        Counter::CheckpointBlocks,
        &Vec::from_iter((0..24).map(overwrite)),
    );
    assert_eq!(rig.tiers("b"), [1], "the extent stays whole");
}

#[test]
fn a_deleted_file_does_not_stay_an_owner() {
    let owners = |rig: &Rig| rig.volume.journal_usage().owners;
    let mut rig = with_cold_file(16, 8);
    rig.run(&[overwrite(0), Remove("b"), Evict]);
    assert_eq!(owners(&rig), 0, "the journal is empty");

    let mut rig = with_cold_file(16, 8);
    rig.run(&[Create("c"), Append("c", 8 * BLOCK, Plain), Fsync("c")]);
    rig.run(&[overwrite(0), Write("c", 77, 100, Sync)]);
    assert_eq!(owners(&rig), 2);
    let ino = rig.inode("b").unwrap().ino();
    rig.run(&[Remove("b"), Evict, Mkdir("b")]);
    assert_eq!(rig.inode("b").unwrap().ino(), ino);
    rig.run(&[Checkpoint]);
    assert_eq!(owners(&rig), 0, "a directory has the number now");
}

#[test]
fn a_revoked_block_does_not_reach_the_next_owner() {
    let revocations: [&[Op]; 7] = [
        &[Truncate("b", BLOCK)],
        &[Punch("b", BLOCK, BLOCK)],
        &[Remove("b")],
        &[Migrate("b", 0)],
        &[Load("b", BLOCK)],
        &[Migrate("b", 2)],
        &[Write("b", 0, 3 * BLOCK, Plain), Fsync("b")],
    ];
    let reuse = [
        Create("c"),
        Append("c", 4 * BLOCK, Plain),
        Fsync("c"),
        Checkpoint,
    ];
    for revoke in revocations {
        let mut rig = fixture(0, None);
        crate::Explorer::new(4).crash(&mut rig, revoke);
        let usage = rig.volume.journal_usage();
        assert_eq!(
            (usage.live_blocks, usage.previous_blocks),
            (0, 0),
            "{revoke:?}"
        );
        rig.crash_while(Counter::WriteDiskBytes, &reuse);
    }
}

#[test]
fn a_journal_left_full_is_recovered_and_drained_when_off() {
    let mut rig = fixture(0, None);
    rig.run(&[Tune(Tunable::Journal, "off"), Remount(false)]);
    assert_eq!(rig.volume.journal_usage().live_blocks, 1);
    rig.crash_while(Counter::CheckpointBlocks, &[overwrite(0), Background(0)]);
    assert_eq!(rig.volume.counter(Counter::WriteJournalBytes), 0);
}

/// The writes to the most written block, in percent of the mean, after a long skewed run.
fn wear(levelling: &str) -> u64 {
    let (mut rig, mut rng) = (with_cold_file(64, 256), fastrand::Rng::with_seed(0));
    rig.tune(Tunable::JournalWear, levelling);
    for write in 0..30_000 {
        // Block n is written in proportion to 1 / n.
        rig.run(&[overwrite(257f64.powf(rng.f64()) as u64 - 1)]);
        if write % 16 == 0 {
            rig.run(&[Background(1)]);
        }
    }
    rig.run(&[Remount(true)]);
    rig.verify();
    let usage = rig.volume.journal_usage();
    assert!(usage.total_writes >= 30_000);
    usage.most_writes * usage.total_blocks * 100 / usage.total_writes
}

#[test]
fn wear_is_even() {
    let (levelled, unlevelled) = (wear("on"), wear("off"));
    println!("most written block: {levelled}% of the mean, and {unlevelled}% without levelling");
    assert!(levelled < 110 && unlevelled > 110);
}
