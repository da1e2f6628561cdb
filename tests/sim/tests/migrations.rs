// SPDX-License-Identifier: GPL-2.0

//! Each migration, crashed at every point.

use super::{numbered, BLOCK, MIB};
use crate::{
    explore::fixture,
    op::{How::*, Op::*},
    rig::Rig,
};
use tpfs_engine::{Counter, Tunable};

const DEMOTE_ALL: crate::op::Op = Tune(Tunable::MaxUtilization, "1");

#[test]
fn basic() {
    fixture(0, None).crash_while(Counter::BasicBlocks, &[DEMOTE_ALL, Background(40)]);
}

#[test]
fn group() {
    let mut rig = fixture(0, None);
    rig.run(&[Write("a", BLOCK, 10, Sync), DEMOTE_ALL]);
    assert!(rig.tiers("a").len() > 1);
    rig.crash_while(Counter::GroupBlocks, &[Background(40)]);
    assert_eq!(rig.tiers("a"), [1]);
}

/// Reads enough of `path` in each of three seconds that a fourth crosses the dataflow threshold,
/// and then makes it a hot file once the threshold has been crossed.
fn heat(rig: &mut Rig, path: &'static str) {
    let reads = vec![Read(path, false); (2 * MIB / rig.inode(path).unwrap().size()) as usize];
    for _ in 0..4 {
        rig.run(&reads);
        rig.run(&[Background(1)]);
    }
    rig.run(&reads);
}

#[test]
fn read() {
    let mut rig = fixture(0, None);
    heat(&mut rig, "a");
    rig.crash_while(Counter::ReadBlocks, &[Background(1)]);
    assert_eq!(rig.tiers("a"), [1]);
}

#[test]
fn reverse() {
    let mut rig = fixture(0, None);
    heat(&mut rig, "b");
    rig.crash_while(Counter::ReverseBlocks, &[Background(1)]);
    assert_eq!(rig.tiers("b"), [0]);
}

#[test]
fn fault() {
    fixture(0, None).crash_while(Counter::FaultBlocks, &[Load("b", 0), Store("b", 3 * BLOCK)]);
}

#[test]
fn tier() {
    let mut rig = fixture(0, None);
    rig.crash_while(
        Counter::TierBlocks,
        &[Tune(Tunable::TierUtilization, "1"), Background(40)],
    );
    assert_eq!(rig.tiers("b"), [2]);
}

#[test]
fn requested() {
    fixture(0, None).crash_while(
        Counter::RequestedBlocks,
        &[Migrate("a", 2), Migrate("a", 1), Migrate("a", 0)],
    );
}

#[test]
fn logs_go_to_disk_and_come_back() {
    let mut rig = fixture(0, None);
    rig.run(&[
        Xattr("b", "user.big", Some(9000)),
        DEMOTE_ALL,
        Tune(Tunable::LogUtilization, "1"),
    ]);
    rig.crash_while(Counter::LogsDemoted, &[Background(40)]);
    rig.crash_while(Counter::LogsDemoted, &[RemoveDisk(1)]);
    rig.run(&[Tune(Tunable::LogUtilization, "90"), Evict]);
    rig.crash_while(Counter::LogsPromoted, &[Append("b", 10, Sync)]);
}

#[test]
fn cleaning() {
    let mut rig = fixture(0, None);
    rig.crash_while(
        Counter::LogsCleaned,
        &[Xattr("a", "user.big", Some(3000)); 8],
    );
    let name = numbered("d/", "n".repeat(255));
    rig.crash_while(
        Counter::LogsCleaned,
        &[Create(name), Remove(name)].repeat(60),
    );
}
