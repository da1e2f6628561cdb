// SPDX-License-Identifier: GPL-2.0

//! Repairs that are interrupted, or short of PM.

use super::{numbered, BLOCK};
use crate::{
    explore::fixture,
    observe::{contents, observe},
    op::{How::*, Op::*},
    rig::{fsck, recover, Rig, Shape},
    world::{media, Images, Machine, Platform, Site},
};
use fastrand::Rng;
use std::{cell::Cell, collections::BTreeSet};
use tpfs_check::{Checker, Consent, Observer, Problem, Report};
use tpfs_engine::{
    format::{seal, Ino, InodePlace, InodeState, Layout, Superblock, INODES_PER_PAGE},
    Error, Result,
};

/// The problems that a repair has told of.
#[derive(Default)]
pub(super) struct Told(pub(super) Vec<Problem>);

impl Observer<Platform> for Told {
    fn repairing(&mut self, _: &Report<Platform>, problem: &Problem) {
        self.0.push(*problem);
    }
}

fn repair(machine: &Machine) {
    try_repair(machine, Consent::Anything).unwrap();
}

pub(super) fn try_repair(machine: &Machine, consent: Consent) -> Result<Vec<Problem>> {
    let superblock = Superblock::read::<Platform>(machine).unwrap();
    let seed = machine.state().current.digest();
    let mut checker = Checker::new(media(machine, seed), &superblock).unwrap();
    let mut told = Told::default();
    assert!(checker.repair(consent, &mut told)?.is_sound());
    Ok(told.0)
}

/// Two kinds of damage to a volume, and the files that the second concerns.
fn damaged_volumes() -> ([Images; 2], [Ino; 2]) {
    let mut rig = fixture(0, None);
    rig.run(&[Create("c"), Checkpoint]);
    let files = ["b", "c"].map(|path| rig.inode(path).unwrap().ino());
    let mut bad_transaction = rig.machine.state().current.clone();
    bad_transaction.0[0].write(Layout::transaction_offset(5), &[0xff; 8]);

    // A deleted file comes back, though another has taken its blocks.
    rig.run(&[Remove("b"), Append("c", 4 * BLOCK, Plain), Fsync("c")]);
    let mut shared_blocks = rig.machine.state().current.clone();
    let state = InodePlace::of(files[0]).state();
    shared_blocks.0[0].write(state, &seal(state, InodeState::Live as u64).to_le_bytes());
    ([bad_transaction, shared_blocks], files)
}

/// A repair that is cut short and run again saves what one that is not would have.
pub(super) fn crash_repair(dropped: Option<Site>) -> BTreeSet<Site> {
    let (volumes, files) = damaged_volumes();
    let saved = |machine: &Machine| {
        fsck(machine);
        let volume = recover(machine, 0).unwrap();
        files.map(|ino| contents(&volume, &volume.load(ino).unwrap(), false).unwrap())
    };
    let mut sites = BTreeSet::new();
    for images in volumes {
        let machine = Machine::new(images);
        machine.record();
        machine.state().faults.dropped = dropped;
        repair(&machine);
        let expected = saved(&Machine::new(machine.state().current.clone()));
        for point in machine.take_crash_points() {
            for images in point.states(&mut Rng::with_seed(0), 4) {
                let crashed = Machine::new(images);
                if point.before.is_some() {
                    repair(&crashed);
                }
                assert!(
                    saved(&crashed) == expected,
                    "after a crash before {:?}",
                    point.before
                );
            }
        }
        sites.append(&mut machine.state().sites);
    }
    sites
}

#[test]
fn a_repair_can_be_interrupted() {
    assert!(!crash_repair(None).is_empty());
}

/// Trusts the devices only so many times.
struct Doubter(Cell<u32>);

impl Observer<Platform> for Doubter {
    fn trusts_devices(&self) -> bool {
        self.0.replace(self.0.get().saturating_sub(1)) > 0
    }
}

#[test]
fn nothing_is_repaired_once_an_error_has_not_been_pinned_down() {
    let rig = fixture(0, None);
    let head = InodePlace::of(rig.inode("a").unwrap().ino()).head();
    // After the check, and just before the first repair.
    for trusted in [0, 1] {
        let machine = with_word(&rig, head, |word| word ^ 1);
        let damaged = machine.state().current.word(0, head);
        let superblock = Superblock::read::<Platform>(&machine).unwrap();
        let mut checker = Checker::new(media(&machine, 0), &superblock).unwrap();
        let outcome = checker.repair(Consent::Anything, &mut Doubter(trusted.into()));
        assert_eq!(outcome.err(), Some(Error::Io));
        assert_eq!(machine.state().current.word(0, head), damaged);
    }
}

/// The devices of `rig`, with another word at `offset` in PM.
fn with_word(rig: &Rig, offset: u64, change: impl FnOnce(u64) -> u64) -> Machine {
    let mut images = rig.machine.state().current.clone();
    let word = change(images.word(0, offset));
    images.0[0].write(offset, &word.to_le_bytes());
    Machine::new(images)
}

/// A volume with no room in PM for a copy of a long log, and the offset of that log's head.
fn full_beside_a_long_log(shape: Shape) -> (Rig, u64) {
    let mut rig = Rig::new(shape, 0);
    rig.run(&[Create("a"), Create("b")]);
    (0..130).for_each(|index| rig.run(&[Xattr("b", numbered("user.", index), Some(3300))]));
    let pm = rig.volume.device_usage().next().unwrap().total_blocks;
    while pm - rig.used(0) > 115 {
        rig.run(&[Append("a", BLOCK, Sync)]);
    }
    let head = InodePlace::of(rig.inode("b").unwrap().ino()).head();
    (rig, head)
}

fn assert_holds_all_of(machine: &Machine, rig: &Rig) {
    let volume = recover(machine, 0).unwrap();
    assert_eq!(rig.model.admits(&observe(&volume, None), false), Ok(()));
}

#[test]
fn a_repair_moves_data_to_the_disks_to_make_room() {
    let (rig, head) = full_beside_a_long_log(Shape::TINY);
    let machine = with_word(&rig, head, |word| word ^ 1);
    try_repair(&machine, Consent::Lossless).unwrap();
    assert_holds_all_of(&machine, &rig);
    let disk = recover(&machine, 0).unwrap().device_usage().nth(1).unwrap();
    assert!(disk.used_blocks > rig.used(1));
}

#[test]
fn a_repair_that_can_make_no_room_says_so_and_loses_nothing() {
    let (rig, head) = full_beside_a_long_log(Shape::PM_ONLY);
    let machine = with_word(&rig, head, |word| word ^ 1);
    assert_eq!(try_repair(&machine, Consent::Anything), Err(Error::PmFull));
    let undamaged = machine.state().current.word(0, head) ^ 1;
    machine.state().current.0[0].write(head, &undamaged.to_le_bytes());
    assert_holds_all_of(&machine, &rig);
}

#[test]
fn lost_and_found_can_be_made_when_no_other_inode_can() {
    let mut rig = Rig::new(Shape::PM_ONLY, 0);
    rig.run(&[Create("a"), Tmpfile]);
    // With the root, these fill a page of inodes.
    (0..9).for_each(|index| rig.run(&[Create(numbered("f", index))]));
    assert_eq!(rig.volume.usage().inodes, INODES_PER_PAGE);
    while rig.apply(Append("a", BLOCK, Sync)).is_ok() {}
    assert_eq!(rig.apply(Create("b")), Err(Error::NoSpace));

    let ino = rig.open.as_ref().unwrap().ino();
    let state = InodePlace::of(ino).state();
    let machine = with_word(&rig, state, |_| seal(state, InodeState::Live as u64));
    let told = try_repair(&machine, Consent::Lossless);
    assert_eq!(told, Ok(vec![Problem::Unreachable(ino)]));
}
