// SPDX-License-Identifier: GPL-2.0

//! Copies of a volume's devices: old ones are refused, and whole ones can get their own identity.

use super::{crashes::aged, Context, BLOCK};
use crate::{
    crash::judge,
    explore::fixture,
    model::Model,
    observe::observe,
    op::{How::*, Op, Op::*},
    rig::{admit, label, recover, Rig, Shape},
    workload::random,
    world::{media, Images, Machine, Platform, Site, Volume},
};
use fastrand::Rng;
use std::collections::BTreeSet;
use tpfs_engine::format::{Bound, Device, Guard, Refusal, Run, Superblock};

/// More disks than come before the guard in the device table.
const MANY_DISKS: Shape = Shape {
    disks: &[(512, 1); 9],
    ..Shape::TINY
};

/// The new data is written back and never synced, so that no commit flushes the disk.
const REUSE: [Op; 4] = [
    Create("new"),
    Pin("new", Some(1)),
    Append("new", 8 * BLOCK, Plain),
    Reclaim,
];

fn first_disk() -> Device {
    Device::new(1).unwrap()
}

impl Rig {
    pub(super) fn images(&self) -> Images {
        self.machine.state().current.clone()
    }

    /// How often the first disk is flushed into a new epoch while `ops` run.
    fn advances(&mut self, ops: &[Op]) -> u64 {
        let epoch = |rig: &Self| label(&rig.machine, first_disk()).unwrap().epoch;
        let before = epoch(self);
        self.run(ops);
        epoch(self) - before
    }
}

/// The devices of `rest`, but with the one that has this index from `other`.
fn mixed(rest: &Images, other: &Images, index: usize) -> Machine {
    let mut images = rest.clone();
    images.0[index] = other.0[index].clone();
    Machine::new(images)
}

/// Says whether the devices are admitted. If so, they must hold what their PM's `model` says.
fn is_admitted(machine: &Machine, model: &Model) -> bool {
    let is_admitted = admit(machine).is_ok();
    if is_admitted {
        let found = observe(&recover(machine, 0).unwrap(), None);
        assert_eq!(model.admits(&found, true), Ok(()));
    }
    is_admitted
}

/// After each operation, each device is put back as it was after each of the last few, and each
/// disk also as it was at every fence and flush of this one.
#[test]
fn an_old_copy_is_refused_or_does_no_harm() {
    let (mut admitted, mut refused) = (0, 0);
    let mut count = |is_admitted| {
        *(if is_admitted {
            &mut admitted
        } else {
            &mut refused
        }) += 1
    };
    for seed in 0..12 {
        let mut rig = fixture(seed, None);
        let mut history = vec![(rig.images(), rig.model.clone())];
        for (index, op) in random(seed, 60).into_iter().enumerate() {
            let _context = Context(format!("seed {seed}, operation {index}: {op:?}"));
            assert_eq!(rig.attempt(op), Ok(()));
            let (now, points) = (rig.images(), rig.machine.take_crash_points());
            let midway = points.iter().map(|point| point.state(|_, _| true));
            let recent = &history[history.len().saturating_sub(8)..];
            for (old, model) in recent {
                count(is_admitted(&mixed(&now, old, 0), model));
            }
            for old in recent.iter().map(|it| it.0.clone()).chain(midway) {
                for disk in (1..now.0.len()).filter(|&it| old.0[it].digest() != now.0[it].digest())
                {
                    count(is_admitted(&mixed(&now, &old, disk), &rig.model));
                }
            }
            history.push((now, rig.model.clone()));
        }
    }
    assert!(admitted > 1000 && refused > 1000, "{admitted}, {refused}");
}

#[test]
fn old_pm_is_refused_once_a_block_that_it_names_is_reused() {
    for crashes in [false, true] {
        let mut rig = with_a_file(Shape::TINY);
        let old = rig.images();
        rig.run(&[Remove("a")]);
        if crashes {
            rig.volume.halt();
            rig.volume = recover(&rig.machine, 1).unwrap().into();
            rig.volume.start_writing().unwrap();
        }
        rig.run(&REUSE);
        assert_eq!(admit(&mixed(&rig.images(), &old, 0)), Err(Refusal::StalePm));
    }
}

/// Crashes a reuse at every point. Old PM must never meet a disk that has the new data.
pub(super) fn crash_reuse(dropped: Option<Site>) -> BTreeSet<Site> {
    let mut rig = with_a_file(Shape::TINY);
    let (old, model) = (rig.images(), rig.model.clone());
    rig.run(&[Remove("a")]);
    rig.machine.record();
    rig.machine.state().faults.dropped = dropped;
    rig.run(&REUSE);
    let mut verdicts = BTreeSet::new();
    for point in rig.machine.take_crash_points() {
        for images in point.states(&mut Rng::with_seed(0), 8) {
            verdicts.insert(is_admitted(&mixed(&images, &old, 0), &model));
        }
    }
    assert_eq!(verdicts.len(), 2);
    let sites = rig.machine.state().sites.clone();
    sites
}

#[test]
fn old_pm_is_refused_before_a_block_that_it_names_is_discarded() {
    let mut rig = with_a_file(Shape::TINY);
    let old = rig.images();
    rig.run(&[Remove("a")]);
    let mut discarded = 0;
    let discard = |run: Run| {
        discarded += run.len;
        assert_eq!(admit(&mixed(&rig.images(), &old, 0)), Err(Refusal::StalePm));
        Ok(())
    };
    assert_eq!(
        rig.volume.trim(first_disk(), 0..u64::MAX, 1, discard),
        Ok(())
    );
    assert!(discarded > 8);
}

#[test]
fn copies_that_were_each_mounted_do_not_mix() {
    let original = with_a_file(Shape::TINY).images();
    let [one, other] = [1, 2].map(|seed| {
        let machine = Machine::new(original.clone());
        let volume = recover(&machine, seed).unwrap();
        volume.start_writing().unwrap();
        volume.stop_writing();
        let images = machine.state().current.clone();
        images
    });
    assert!(admit(&mixed(&one, &other, 1)).is_err());
    assert!(admit(&mixed(&other, &one, 1)).is_err());
}

#[test]
fn only_a_commit_or_a_reuse_writes_a_label() {
    let mut rig = with_a_file(Shape::TINY);
    let cached = |name| {
        [
            Create(name),
            Pin(name, Some(1)),
            Append(name, 8 * BLOCK, Plain),
        ]
    };
    let small = [Create("s"), Append("s", 100, Sync), Fsync("s"), Remove("s")];
    assert_eq!(rig.advances(&small), 0, "small writes");
    assert_eq!(rig.advances(&[Write("a", 5, 5, Sync)]), 0, "the journal");
    assert_eq!(rig.advances(&cached("t")), 0, "a cached write");
    assert_eq!(rig.advances(&[Remove("t")]), 0, "a removal");
    assert_eq!(
        rig.advances(&cached("u")),
        0,
        "reusing what was never committed"
    );
    assert_eq!(rig.advances(&[Fsync("u")]), 1, "a commit");
    assert_eq!(rig.advances(&[Remove("u")]), 0, "a removal");
    assert_eq!(rig.advances(&cached("v")), 1, "reusing what was committed");
    assert_eq!(rig.advances(&cached("w")), 0, "fresh blocks");
}

#[test]
fn either_word_of_a_bound_is_enough() {
    let rig = with_a_file(Shape::TINY);
    for (block, bound) in [(0, Bound::Least), (Shape::TINY.pm - 1, Bound::Most)] {
        let mut images = rig.images();
        images.0[0].write(bound.offset(block, first_disk()), &[0; 8]);
        assert!(is_admitted(&Machine::new(images), &rig.model));
    }
}

/// A volume with a file of eight blocks on tier 1.
fn with_a_file(shape: Shape) -> Rig {
    let mut rig = Rig::new(shape, 0);
    rig.run(&[Create("a"), Append("a", 8 * BLOCK, Sync), Migrate("a", 1)]);
    rig
}

/// Every state that a crash during `work` can leave, and last the one after it.
fn crash_states(images: Images, work: impl FnOnce(&Machine)) -> Vec<Images> {
    let machine = Machine::new(images);
    machine.record();
    work(&machine);
    let points = machine.take_crash_points();
    let mut rng = Rng::with_seed(0);
    points
        .iter()
        .flat_map(|it| it.states(&mut rng, 8))
        .collect()
}

#[test]
fn an_upgrade_survives_a_crash() {
    let upgrade = |machine: &Machine| {
        let volume = recover(machine, 1).unwrap();
        volume.start_writing().unwrap();
        volume.guard().unwrap();
        volume.stop_writing();
    };
    let rig = with_a_file(MANY_DISKS);
    let states = crash_states(aged(rig.images(), 0), upgrade);
    assert!(states.len() > 100);
    for images in states {
        judge(images.clone(), &[&rig.model], false);
        let machine = Machine::new(images);
        upgrade(&machine);
        assert!(is_admitted(&machine, &rig.model));
        let superblock = admit(&machine).unwrap();
        assert!(superblock.header.is_guarded());
        let guards = superblock
            .disks()
            .map(|it| label(&machine, it.0).unwrap().guard);
        assert_eq!(Vec::from_iter(guards), [Guard::Standing; 9]);
    }
}

/// What `tpfs uuid` does.
fn change_identity(machine: &Machine, uuid: u8) {
    let superblock = Superblock::read::<Platform>(machine).unwrap();
    for (device, member) in superblock.disks() {
        let label = superblock.reclaim(label(machine, device).unwrap());
        assert_eq!(superblock.admit(machine, &label, member.blocks), Ok(device));
    }
    let volume = Volume::new(media(machine, 0), &superblock).unwrap();
    volume.change_identity([uuid; 16], Some(b"copy")).unwrap();
}

#[test]
fn a_change_of_identity_can_be_resumed_after_a_crash() {
    let rig = with_a_file(Shape::TINY);
    for original in [rig.images(), aged(rig.images(), 0)] {
        let states = crash_states(original.clone(), |machine| change_identity(machine, 7));
        assert!(states.len() > 20);
        let finished = states.last().unwrap().clone();
        assert_eq!(
            admit(&mixed(&original, &finished, 1)),
            Err(Refusal::Foreign([7; 16]))
        );
        judge(finished, &[&rig.model], false);
        for images in states {
            let machine = Machine::new(images);
            change_identity(&machine, 8);
            assert_eq!(admit(&machine).unwrap().header.uuid, [8; 16]);
            let images = machine.state().current.clone();
            judge(images, &[&rig.model], false);
        }
    }
}
