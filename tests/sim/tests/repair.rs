// SPDX-License-Identifier: GPL-2.0

//! Crashes during a repair.

use super::BLOCK;
use crate::{
    explore::fixture,
    observe::contents,
    op::{How::*, Op::*},
    rig::{fsck, recover},
    world::{media, Images, Machine, Platform, Site, Volume},
};
use fastrand::Rng;
use std::collections::BTreeSet;
use tpfs_engine::{
    check::Consent,
    format::{seal, Ino, InodePlace, InodeState, Layout, Superblock},
};

fn repair(machine: &Machine) {
    let superblock = Superblock::read::<Platform>(machine).unwrap();
    let seed = machine.state().current.digest();
    let mut volume = Volume::new(media(machine, seed), &superblock).unwrap();
    assert!(volume
        .repair(Consent::Anything, &mut ())
        .unwrap()
        .is_sound());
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
