// SPDX-License-Identifier: GPL-2.0

//! Cached writes whose disk fails them.

use super::{bad_disks::disk, BLOCK};
use crate::{
    explore::fixture,
    op::{How::*, Op::*, Path},
    rig::Rig,
    Explorer,
};
use std::{
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};
use tpfs_engine::{format::DeviceSet, Error};

impl Rig {
    /// Appends eight blocks to a file, new or not, that stay cached on their way to `tier`.
    fn cache_for(&mut self, path: Path, tier: u8) {
        self.run(&[Create(path), Pin(path, Some(tier))]);
        self.inode(path).unwrap().cache().spare();
        self.run(&[Append(path, 8 * BLOCK, Plain)]);
    }

    fn fail_next_flush(&self, index: usize) {
        self.machine.state().faults.failing_flush = DeviceSet::of(disk(index));
    }

    /// Syncs a file, which must lose nothing wherever the power fails.
    fn sync_through_crashes(&mut self, path: Path) {
        self.machine.take_crash_points();
        let before = self.model.clone();
        assert_eq!(self.apply(Fsync(path)), Ok(()));
        self.volume.host().take_reports();
        let mut points = self.machine.take_crash_points();
        let mut explorer = Explorer::new(4);
        explorer.judge_point(&points.pop().unwrap(), &[&self.model], false);
        for point in points {
            explorer.judge_point(&point, &[&before, &self.model], false);
        }
    }
}

#[test]
fn they_go_to_another_disk_or_else_to_pm() {
    for (dead, tier) in [(&[1][..], 2), (&[1, 2], 0)] {
        for is_written_back in [false, true] {
            let mut rig = fixture(0, None);
            rig.cache_for("c", 1);
            rig.kill_disks(dead);
            if is_written_back {
                rig.apply(Reclaim).unwrap();
            }
            rig.sync_through_crashes("c");
            assert!(rig.tiers("c").iter().all(|&it| it == tier));
            assert!(rig.health(1).failing && rig.health(1).write_errors > 0);
            assert_eq!(rig.unreadable_blocks("c", true), []);

            rig.kill_disks(&[]);
            rig.apply(Background(1)).unwrap();
            rig.verify();
            rig.audit();
        }
    }
}

#[test]
fn they_leave_a_disk_that_dies_between_their_writeback_and_its_flush() {
    let mut rig = fixture(0, None);
    rig.cache_for("c", 1);
    let file = rig.inode("c").unwrap();
    file.cache().clean(&rig.volume, &file);
    rig.kill_disks(&[1]);
    rig.sync_through_crashes("c");
    assert!(rig.tiers("c").iter().all(|&it| it == 2));
    assert_eq!(rig.unreadable_blocks("c", true), []);
}

#[test]
fn they_go_round_a_block_that_cannot_be_written() {
    let mut rig = fixture(0, None);
    rig.cache_for("c", 1);
    let bad = rig.addr("c", 3);
    rig.machine.state().faults.unwritable.push(bad);
    rig.sync_through_crashes("c");
    assert!(rig.tiers("c").iter().all(|&it| it == 1) && !rig.health(1).failing);
    rig.verify();
    rig.audit();
}

#[test]
fn a_direct_write_is_sent_elsewhere_too() {
    let mut rig = fixture(0, None);
    rig.kill_disks(&[1]);
    rig.apply(Create("c")).unwrap();
    rig.apply(Append("c", 8 * BLOCK, Direct)).unwrap();
    rig.sync_through_crashes("c");
    assert_eq!(rig.unreadable_blocks("c", true), []);
}

#[test]
fn a_failed_flush_concerns_only_its_own_disk() {
    let mut rig = fixture(0, None);
    rig.cache_for("c", 1);
    rig.cache_for("f", 2);
    rig.run(&[Reclaim]);
    rig.fail_next_flush(1);
    assert_eq!(rig.apply(Fsync("c")), Err(Error::Io));
    assert_eq!(rig.inode("c").unwrap().size(), 0);
    assert_eq!(rig.apply(Fsync("f")), Ok(()));
    assert_eq!(rig.unreadable_blocks("f", true), []);
    assert_eq!(
        (rig.health(1).flush_errors, rig.health(2)),
        (1, Default::default())
    );
}

#[test]
fn a_file_on_two_disks_writes_again_only_what_one_has_lost() {
    let mut rig = fixture(0, None);
    rig.cache_for("c", 2);
    rig.run(&[Reclaim]);
    rig.cache_for("c", 1);
    let places = [0, 8].map(|block| rig.addr("c", block));
    rig.fail_next_flush(1);
    rig.sync_through_crashes("c");
    assert!(rig.addr("c", 0) == places[0] && rig.addr("c", 8) != places[1]);
    rig.run(&[Reclaim]);
    rig.verify();
    rig.audit();
}

#[test]
fn what_another_files_flush_has_lost_is_neither_read_nor_committed() {
    for is_read_back_first in [false, true] {
        let mut rig = fixture(0, None);
        rig.cache_for("c", 1);
        rig.run(&[Reclaim]);
        if is_read_back_first {
            rig.run(&[Read("c", false)]);
        }
        rig.cache_for("f", 1);
        rig.fail_next_flush(1);
        assert_eq!(rig.apply(Fsync("f")), Ok(()));
        assert_eq!(
            rig.unreadable_blocks("c", false).is_empty(),
            is_read_back_first
        );
        assert_eq!(rig.apply(Fsync("c")), Err(Error::Io));
        assert_eq!(rig.inode("c").unwrap().size(), 0);
    }
}

#[test]
fn a_flush_does_not_overtake_the_news_of_one_that_failed() {
    let mut rig = fixture(0, None);
    rig.cache_for("c", 1);
    rig.run(&[Reclaim]);
    rig.cache_for("f", 1);
    let (volume, file) = (rig.volume.clone(), rig.inode("c").unwrap());
    let rival = Arc::new(Mutex::new(None));
    let started = rival.clone();
    rig.machine.state().faults.after_failed_flush = Some(Box::new(move || {
        *started.lock().unwrap() = Some(thread::spawn(move || volume.fsync(&file)));
        // Ample for it to finish, were it not made to wait.
        thread::sleep(Duration::from_millis(200));
    }));
    rig.fail_next_flush(1);
    assert_eq!(rig.apply(Fsync("f")), Ok(()));
    let rival = rival.lock().unwrap().take().unwrap();
    assert_eq!(rival.join().unwrap(), Err(Error::Io));
}
