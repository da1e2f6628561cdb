// SPDX-License-Identifier: GPL-2.0

//! A slice of the exploration, and crashes outside the ordinary operations.

use super::BLOCK;
use crate::{
    crash::judge,
    explore::fixture,
    model::Model,
    op::{How, Op::*},
    rig::{recover, Rig, Shape},
    world::{switch_thread, Images, Machine, Platform, Site},
    Explorer,
};
use fastrand::Rng;
use std::collections::BTreeSet;
use tpfs_engine::format::{Refusal, Superblock, BLOCK_BYTES};

#[test]
fn every_operation_survives_a_crash() {
    let mut explorer = Explorer::new(2);
    explorer.singles();
    assert!(explorer.distinct_states() > 1000);
}

#[test]
fn pairs_of_operations_survive_a_crash() {
    let mut explorer = Explorer::new(1);
    explorer.pairs(23);
    assert!(explorer.distinct_states() > 3000);
}

#[test]
fn seeded_sequences_survive_a_crash() {
    let mut explorer = Explorer::new(1);
    (0..4).for_each(|seed| explorer.seeded(seed));
    assert!(explorer.distinct_states() > 3000);
}

/// Recovery has a transaction to finish, and orphans to delete whose blocks are on every tier.
#[test]
fn recovery_survives_a_crash() {
    let mut rig = fixture(0, None);
    rig.run(&[Open("b"), Remove("b")]);
    rig.machine.take_crash_points();
    let before = rig.model.clone();
    rig.run(&[Rename("d/a", "a")]);

    let mut explorer = Explorer::new(2);
    for point in rig.machine.take_crash_points() {
        for images in point.states(&mut Rng::with_seed(0), 0) {
            let (found, points) = judge(images, &[&before, &rig.model], true);
            explorer.judge_again(&points, &found);
        }
    }
    assert!(explorer.distinct_states() > 100);
}

/// Crashes mkfs over an older volume, which must stay whole until it is no volume at all.
pub(super) fn crash_mkfs(dropped: Option<Site>) -> BTreeSet<Site> {
    let shape = Shape::TINY;
    let mut old = Rig::new(shape, 1);
    old.run(&[Create("a"), Append("a", BLOCK, How::Sync)]);
    let empty: Model = Rig::new(shape, 2).model;

    let machine = old.machine;
    machine.record();
    machine.state().faults.dropped = dropped;
    switch_thread();
    Shape::TINY.format(&machine, 2).unwrap();
    let points = machine.take_crash_points();
    let mut refused = 0;
    for (index, point) in points.iter().enumerate() {
        let returned = index + 1 == points.len();
        for images in point.states(&mut Rng::with_seed(0), 24) {
            match Superblock::read::<Platform>(&Machine::new(images.clone())) {
                Err(Refusal::NotTpfs | Refusal::DamagedSuperblock) if !returned => refused += 1,
                _ if returned => drop(judge(images, &[&empty], false)),
                _ => drop(judge(images, &[&old.model, &empty], false)),
            }
        }
    }
    assert!(refused > 0);
    let sites = machine.state().sites.clone();
    sites
}

#[test]
fn mkfs_leaves_a_whole_volume_or_none() {
    assert!(!crash_mkfs(None).is_empty());
}

/// A volume with `count` added to its sequence and its epoch, and with no guards.
pub(super) fn aged(images: Images, count: u64) -> Images {
    let machine = Machine::new(images);
    let mut superblock = Superblock::read::<Platform>(&machine).unwrap();
    superblock.header.incompat = 0;
    superblock.header.epoch += count;
    superblock.header.sequence += count;
    superblock.header.saved_space = 0;
    superblock.write::<Platform>(&machine);
    let (mut images, mut block) = (machine.state().current.clone(), [0; BLOCK_BYTES]);
    for (device, member) in superblock.disks() {
        superblock
            .label_for(&member, superblock.header.epoch)
            .fill::<Platform>(&mut block);
        images.0[device.index()].write(0, &block);
    }
    images
}

/// The first mounts after mkfs, and those in which the sequence and the epoch pass 2^63 and 2^64,
/// without guards and with.
#[test]
fn mounts_survive_a_crash_at_any_age() {
    let empty = Rig::new(Shape::TINY, 1).model;
    let new = Machine::new(Shape::TINY.blank());
    Shape::TINY.format(&new, 1).unwrap();
    let new = new.state().current.clone();
    let old = [u64::MAX / 2 - 4, u64::MAX - 4].map(|count| aged(new.clone(), count));
    let old = old.iter().flat_map(|it| [(it.clone(), 0), (it.clone(), 3)]);
    for (images, guarded_from) in [(new, 0)].into_iter().chain(old) {
        let machine = Machine::new(images);
        machine.record();
        for seed in 0..4 {
            let volume = recover(&machine, seed).unwrap();
            volume.start_writing().unwrap();
            if seed == guarded_from {
                volume.guard().unwrap();
            }
            volume.stop_writing();
        }
        for point in machine.take_crash_points() {
            for images in point.states(&mut Rng::with_seed(0), 8) {
                judge(images, &[&empty], false);
            }
        }
    }
}
