// SPDX-License-Identifier: GPL-2.0

//! Giving up a lost disk.

use super::{bad_disks::disk, repair::Told, Context, BLOCK};
use crate::{
    explore::fixture,
    op::{How::*, Op::*},
    rig::{fsck, recover, Rig},
    world::{media, Images, Machine, Platform},
};
use fastrand::Rng;
use std::collections::BTreeMap;
use tpfs_check::{Casualty, Checker, Consent, Problem};
use tpfs_engine::{
    format::{DeviceSet, Ino, Superblock, INCOMPAT_FORGOTTEN_DISKS},
    Counter, Error, Tunable,
};

/// A machine whose first disk is gone.
fn without_disk(images: Images) -> Machine {
    let machine = Machine::new(images);
    machine.state().faults.dead_disks = DeviceSet::of(disk(1));
    machine
}

fn superblock(machine: &Machine) -> Superblock {
    Superblock::read::<Platform>(machine).unwrap()
}

fn checker(machine: &Machine) -> Checker<Platform> {
    let (superblock, seed) = (superblock(machine), machine.state().current.digest());
    let mut checker = Checker::new(media(machine, seed), &superblock).unwrap();
    if superblock.disks().any(|(device, _)| device == disk(1)) {
        checker.set_missing(DeviceSet::of(disk(1)));
    }
    checker
}

/// Does what the command does, and returns the files that it lists.
fn forget(machine: &Machine) -> BTreeMap<Ino, Casualty> {
    let mut checker = checker(machine);
    let report = checker.check(&mut ()).unwrap();
    let casualties = checker.casualties(&report, disk(1)).unwrap();
    if superblock(machine).members[1].is_some() {
        checker.forget(disk(1)).unwrap();
    }
    let report = checker.repair(Consent::Anything, &mut ()).unwrap();
    assert!(report.is_sound(), "{report}");
    checker.remove_forgotten_disks(&report).unwrap();
    casualties
}

impl Rig {
    /// The same files, mounted from `machine`.
    fn moved_to(&self, machine: Machine) -> Self {
        let volume = recover(&machine, 7).unwrap();
        volume
            .host()
            .advance(self.volume.host().advance(0) - volume.host().advance(0));
        volume.start_writing().unwrap();
        Self {
            machine,
            volume: volume.into(),
            model: self.model.clone(),
            open: None,
        }
    }

    fn ino(&self, path: &str) -> Ino {
        self.inode(path).unwrap().ino()
    }
}

/// The fixture, and a file "c" of which just blocks 2 and 3 are on the first disk.
fn with_data_on_both_disks() -> Rig {
    let mut rig = fixture(0, None);
    rig.run(&[Create("c"), Append("c", 6 * BLOCK, Sync), Migrate("c", 2)]);
    rig.run(&[Write("c", 2 * BLOCK, 3 * BLOCK, Plain), Fsync("c")]);
    rig.run(&[
        Tune(Tunable::Journal, "off"),
        Write("c", 4 * BLOCK, BLOCK, Sync),
    ]);
    assert_eq!(rig.tiers("c"), [2, 1, 0, 2]);
    rig
}

#[test]
fn nothing_is_repaired_while_a_disk_that_holds_something_is_missing() {
    let images = with_data_on_both_disks().images();
    let machine = without_disk(images.clone());
    let report = checker(&machine)
        .repair(Consent::Anything, &mut ())
        .unwrap();
    let (device, is_empty) = (disk(1), false);
    assert_eq!(
        report.problems(),
        [Problem::MissingDisk { device, is_empty }]
    );
    assert_eq!(machine.state().current.digest(), images.digest());
}

#[test]
fn lost_ranges_give_errors_until_they_are_overwritten() {
    let old = with_data_on_both_disks();
    let machine = without_disk(old.images());
    let lost = |bytes| Casualty { bytes, log: false };
    // One block of "b" is in the journal, and "d/a" has only unwritten blocks.
    let expected = [
        (old.ino("b"), lost(2 * BLOCK + 1003)),
        (old.ino("c"), lost(2 * BLOCK)),
    ];
    assert_eq!(forget(&machine), BTreeMap::from(expected));
    assert_ne!(
        superblock(&machine).header.incompat & INCOMPAT_FORGOTTEN_DISKS,
        0
    );

    let mut rig = old.moved_to(machine);
    rig.run(&crate::workload::SCALED);
    rig.run(&[Remount(false)]);
    for direct in [false, true] {
        assert_eq!(rig.unreadable_blocks("b", direct), [0, 2, 3]);
        assert_eq!(rig.unreadable_blocks("c", direct), [2, 3]);
    }
    for op in [
        Write("c", 2 * BLOCK, 5, Sync),
        Load("c", 3 * BLOCK),
        Migrate("c", 0),
    ] {
        assert_eq!(rig.apply(op), Err(Error::Io), "{op:?}");
    }
    assert_eq!(
        rig.volume.set_evacuating(disk(1), false),
        Err(Error::Invalid)
    );
    assert_eq!(rig.apply(RemoveDisk(1)), Err(Error::Busy));
    assert_eq!(rig.volume.vacant_device(), Some(disk(3)));
    assert!(rig.volume.usage().total_blocks < 2 * 512);

    for op in [
        Write("c", 2 * BLOCK, BLOCK, Sync),
        Checkpoint,
        Remount(true),
    ] {
        assert_eq!(rig.apply(op), Ok(()), "{op:?}");
    }
    assert_eq!(rig.unreadable_blocks("c", false), [3]);
    fsck(&rig.machine);

    rig.run(&[
        Punch("c", 3 * BLOCK, BLOCK),
        Write("b", 0, 4 * BLOCK, Plain),
        RemoveDisk(1),
    ]);
    assert_eq!(
        superblock(&rig.machine).header.incompat & INCOMPAT_FORGOTTEN_DISKS,
        0
    );
    assert_eq!(rig.volume.vacant_device(), Some(disk(1)));
    rig.verify();
    rig.empty();
}

#[test]
fn a_lost_disk_that_held_nothing_leaves_no_trace() {
    let mut old = fixture(0, None);
    old.run(&[Migrate("b", 2), Migrate("d/a", 2)]);
    for by_repair in [false, true] {
        let machine = without_disk(old.images());
        if by_repair {
            let report = checker(&machine).repair(Consent::Lossless, &mut ());
            assert!(!report.unwrap().is_sound());
            let mut told = Told::default();
            let report = checker(&machine).repair(Consent::Anything, &mut told);
            assert!(report.unwrap().is_sound() && told.0.len() == 1);
        } else {
            assert_eq!(forget(&machine), BTreeMap::new());
        }
        let superblock = superblock(&machine);
        assert_eq!(superblock.all_disks().count(), 1);
        assert_eq!(superblock.header.incompat & INCOMPAT_FORGOTTEN_DISKS, 0);
        let mut rig = old.moved_to(machine);
        rig.verify();
        rig.empty();
    }
}

/// A volume on which the log of "c" starts on the first disk, and then appends a block in PM.
fn with_a_log_on_the_disk() -> Rig {
    let mut rig = with_data_on_both_disks();
    rig.run(&[
        Xattr("c", "user.big", Some(900)),
        Pin("c", Some(0)),
        Migrate("c", 0),
    ]);
    rig.run(&[
        Tune(Tunable::MaxUtilization, "1"),
        Tune(Tunable::LogUtilization, "1"),
    ]);
    rig.run(&[Background(40), Append("c", BLOCK, Sync)]);
    assert!(rig.volume.counter(Counter::LogsDemoted) > 0);
    rig
}

#[test]
fn a_lost_log_is_salvaged_and_what_it_mapped_never_reads_as_zeros() {
    let old = with_a_log_on_the_disk();
    let machine = without_disk(old.images());
    assert!(forget(&machine)[&old.ino("c")].log);
    let mut rig = old.moved_to(machine);
    assert_eq!(rig.unreadable_blocks("c", false), [0, 1, 2, 3, 4, 5]);
    assert_eq!(rig.inode("c").unwrap().size(), 7 * BLOCK);
}

#[test]
fn forgetting_can_be_interrupted() {
    let mut empty = fixture(0, None);
    empty.run(&[Migrate("b", 2), Migrate("d/a", 2)]);
    for old in [empty, with_data_on_both_disks(), with_a_log_on_the_disk()] {
        let outcome = |machine: Machine| {
            let disks = superblock(&machine).all_disks().count();
            fsck(&machine);
            let volume = recover(&machine, 0).unwrap();
            volume.start_writing().unwrap();
            let files = ["a", "b", "c"]
                .into_iter()
                .filter(|it| old.model.find(it).is_some());
            let blocks = |path| {
                let file = volume.inode(old.ino(path)).ok()?;
                let read = |offset| {
                    let mut bytes = vec![0; BLOCK as usize];
                    let read = volume.read(&file, offset, BLOCK, true, &mut &mut bytes[..]);
                    read.map(|_| bytes)
                };
                Some(Vec::from_iter(
                    (0..file.size()).step_by(BLOCK as usize).map(read),
                ))
            };
            (
                disks,
                Vec::from_iter(files.map(blocks)),
                volume.usage().inodes,
            )
        };
        let machine = without_disk(old.images());
        machine.record();
        forget(&machine);
        let points = machine.take_crash_points();
        let expected = outcome(machine);
        assert!(points.len() > 4);
        for point in points {
            let _context = Context(format!("after a crash before {:?}", point.before));
            for images in point.states(&mut Rng::with_seed(0), 4) {
                let crashed = without_disk(images);
                forget(&crashed);
                assert!(outcome(crashed) == expected);
            }
        }
    }
}
