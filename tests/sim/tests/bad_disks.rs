// SPDX-License-Identifier: GPL-2.0

//! Disks with bad sectors, and disks that fail.

use super::BLOCK;
use crate::{
    explore::fixture,
    op::{How::*, Op::*},
    rig::Rig,
};
use tpfs_engine::{
    format::{Addr, Device, DeviceSet, DISK_DATA_START},
    Counter, DeviceHealth, Error, MoverState, Tunable,
};

pub(super) fn disk(index: usize) -> Device {
    Device::new(index).unwrap()
}

impl Rig {
    pub(super) fn health(&self, index: usize) -> DeviceHealth {
        self.volume.device_health(disk(index))
    }

    pub(super) fn kill_disks(&self, indexes: &[usize]) {
        let mask = indexes.iter().map(|index| 1 << index).sum();
        self.machine.state().faults.dead_disks = DeviceSet(mask);
    }

    /// Lets a second pass so many times, whatever the movers report.
    fn idle(&mut self, seconds: u32) {
        (0..seconds).for_each(|_| self.apply(Background(1)).unwrap());
    }
}

/// The fixture with two more files on the first disk. Block 4 of the first cannot be read.
fn with_a_bad_block() -> Rig {
    let mut rig = fixture(0, None);
    for path in ["c", "f"] {
        rig.run(&[
            Create(path),
            Append(path, 9 * BLOCK, Sync),
            Migrate(path, 1),
        ]);
    }
    rig.run(&[Checkpoint, Reclaim]);
    let bad = rig.addr("c", 4);
    rig.machine.state().faults.unreadable.push(bad);
    rig
}

#[test]
fn evacuation_leaves_only_what_cannot_be_read() {
    for has_other_disk in [true, false] {
        let mut rig = with_a_bad_block();
        if !has_other_disk {
            rig.run(&[RemoveDisk(2)]);
        }
        assert_eq!(rig.apply(RemoveDisk(1)), Err(Error::Busy));
        assert!(rig.has_reported("cannot be moved"));
        assert_eq!(
            (rig.used(1), rig.unreadable_blocks("c", true)),
            (1, vec![4])
        );

        rig.run(&[Write("c", 4 * BLOCK, BLOCK, Sync), RemoveDisk(1)]);
        rig.verify();
        rig.audit();
    }
}

#[test]
fn evacuation_passes_over_a_log_that_cannot_be_read() {
    let mut rig = fixture(0, None);
    rig.run(&[
        Xattr("a", "user.big", Some(900)),
        Tune(Tunable::MaxUtilization, "1"),
    ]);
    rig.run(&[Background(40), Checkpoint]);
    let used = rig.used(1);
    rig.run(&[Tune(Tunable::LogUtilization, "1"), Background(40), Evict]);
    assert!(rig.used(1) > used);
    let has_log = |addr: &Addr| {
        let mut bytes = [0; BLOCK as usize];
        rig.machine.state().current.0[1].read(addr.offset(), &mut bytes);
        bytes.windows(8).any(|it| it == b"user.big")
    };
    let log = (0..512).map(|it| Addr::new(disk(1), it)).find(has_log);
    rig.machine.state().faults.unreadable.extend(log);

    assert_eq!(rig.apply(RemoveDisk(1)), Err(Error::Busy));
    assert_eq!(rig.used(1), 4, "the log and the data of one file");
    rig.machine.state().faults.unreadable.clear();
    rig.apply(RemoveDisk(1)).unwrap();
    rig.verify();
}

#[test]
fn a_requested_move_goes_round_a_bad_block_and_says_so() {
    for tier in [0, 2] {
        let mut rig = with_a_bad_block();
        assert_eq!(rig.apply(Migrate("c", tier)), Err(Error::Io));
        assert_eq!(rig.tiers("c"), [tier, 1, tier]);
        rig.machine.state().faults.unreadable.clear();
        rig.apply(Migrate("c", tier)).unwrap();
        assert!(!rig.tiers("c").contains(&1));
        rig.verify();
        rig.audit();
    }
}

#[test]
fn tier_migration_goes_round_a_bad_block_and_leaves_it_alone() {
    let mut rig = with_a_bad_block();
    rig.run(&[Create("g"), Append("g", 30 * BLOCK, Plain), Fsync("g")]);
    rig.tune(Tunable::TierUtilization, "1");
    rig.apply(Background(40)).unwrap();
    rig.idle(3);
    assert!(rig.used(1) <= 4, "{}", rig.used(1));
    assert_eq!(rig.tiers("c"), [2, 1, 2]);
    let errors = rig.health(1).read_errors;
    rig.apply(Append("g", 30 * BLOCK, Plain)).unwrap();
    rig.apply(Fsync("g")).unwrap();
    rig.idle(40);
    assert_eq!(
        (rig.health(1).read_errors, rig.health(1).failing),
        (errors, false)
    );
    assert_eq!(rig.unreadable_blocks("c", true), [4]);
}

#[test]
fn a_fault_beside_a_bad_block_succeeds() {
    let mut rig = with_a_bad_block();
    assert_eq!(rig.apply(Load("c", 5 * BLOCK)), Ok(()));
    assert_eq!(rig.apply(Load("c", 4 * BLOCK)), Err(Error::Io));
}

#[test]
fn evacuating_a_dead_disk_ends_at_once() {
    let mut rig = with_a_bad_block();
    rig.kill_disks(&[1]);
    assert_eq!(rig.apply(RemoveDisk(1)), Err(Error::Busy));
    assert_eq!(
        rig.health(1).read_errors,
        2,
        "one for data and one for the label"
    );
}

#[test]
fn a_checkpoint_takes_a_block_whose_home_cannot_be_written_to_pm() {
    let mut rig = fixture(0, None);
    rig.run(&[Write("b", 2 * BLOCK + 5, 5, Sync)]);
    let home = rig.addr("b", 1);
    rig.machine.state().faults.unwritable.push(home);
    rig.machine.take_crash_points();
    rig.apply(Checkpoint).unwrap();
    assert_eq!(rig.volume.journal_usage().live_blocks, 0);
    assert_eq!(rig.tiers("b"), [1, 0, 1]);
    rig.crash_since_last_point();
    rig.verify();
    rig.audit();
}

#[test]
fn a_dead_disk_holds_up_no_checkpoint() {
    let mut rig = fixture(0, None);
    rig.run(&[Migrate("a", 2), Write("a", 5, 5, Sync)]);
    rig.kill_disks(&[1]);
    rig.apply(Checkpoint).unwrap();
    assert_eq!(rig.volume.journal_usage().live_blocks, 0);
    assert_eq!(rig.tiers("a"), [2]);
    assert_eq!(rig.unreadable_blocks("b", true), [0, 2, 3]);
}

#[test]
fn a_passing_error_is_counted_and_closes_nothing() {
    let mut rig = fixture(0, None);
    rig.tune(Tunable::MaxUtilization, "1");
    rig.machine.state().faults.disk_calls_left = Some(0);
    rig.apply(Background(40)).unwrap();
    assert!(rig.has_reported("disk 1: cannot write"));
    rig.idle(2);
    let expected = DeviceHealth {
        write_errors: 1,
        ..Default::default()
    };
    assert_eq!((rig.health(1), rig.tiers("a")), (expected, vec![1]));
    rig.verify();
}

#[test]
fn a_dead_disk_is_closed_until_it_works_again() {
    let mut rig = fixture(0, None);
    rig.kill_disks(&[1]);
    rig.tune(Tunable::MaxUtilization, "1");
    rig.apply(Background(40)).unwrap();
    assert!(rig.has_reported("disk 1 is failing"));
    rig.idle(5);
    assert!(rig.health(1).failing && !rig.health(2).failing);
    assert_eq!(rig.tiers("a"), [2]);
    rig.run(&[Create("c"), Append("c", 4 * BLOCK, Plain), Fsync("c")]);
    assert_eq!(rig.tiers("c"), [2]);

    rig.kill_disks(&[]);
    rig.idle(1);
    assert!(rig.has_reported("disk 1 works again") && !rig.health(1).failing);
    rig.run(&[Create("f"), Append("f", 4 * BLOCK, Plain), Fsync("f")]);
    assert_eq!(rig.tiers("f"), [1]);
    rig.verify();
    rig.audit();
}

#[test]
fn a_disk_that_keeps_failing_rests_though_it_passes_its_test() {
    let mut rig = fixture(0, None);
    let data = (DISK_DATA_START..511).map(|block| Addr::new(disk(1), block));
    rig.machine.state().faults.unwritable.extend(data);
    rig.tune(Tunable::MaxUtilization, "1");
    rig.apply(Background(40)).unwrap();
    rig.idle(50);
    assert!(rig.health(1).failing);
    assert_eq!(rig.tiers("a"), [2]);
    rig.idle(20);
    assert!(!rig.health(1).failing);
    rig.verify();
}

#[test]
fn a_failed_migration_keeps_the_good_copy_and_tries_again() {
    let mut rig = fixture(0, None);
    rig.tune(Tunable::MaxUtilization, "1");
    rig.kill_disks(&[1, 2]);
    rig.apply(Background(40)).unwrap();
    rig.idle(3);
    assert_eq!(rig.volume.mover_state(), MoverState::IoError);
    assert!(rig.volume.counter(Counter::MigrationErrors) > 0);
    assert_eq!(
        (rig.tiers("a"), rig.unreadable_blocks("a", false)),
        (vec![0], vec![])
    );
    rig.kill_disks(&[]);
    rig.idle(1);
    assert_eq!(rig.tiers("a"), [1]);
    rig.verify();
    rig.audit();
}
