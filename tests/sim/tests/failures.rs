// SPDX-License-Identifier: GPL-2.0

//! Memory that runs out, and devices that fail.

use super::{Context, BLOCK};
use crate::{
    explore::fixture,
    observe::observe,
    op::{How::*, Op, Op::*},
    rig::{recover, Rig, Shape},
    workload::catalogue,
    world::{Machine, ALLOCATIONS_LEFT},
};
use tpfs_engine::{Counter, Error, MoverState, Tunable};

/// What may be going on when the failure comes.
const SITUATIONS: [&[Op]; 4] = [
    &[Evict],
    &[
        Write("b", 2 * BLOCK, 3 * BLOCK + 5, Plain),
        Append("a", 3 * BLOCK, Plain),
    ],
    &[
        Tune(Tunable::MaxUtilization, "1"),
        Tune(Tunable::LogUtilization, "1"),
        Xattr("b", "user.big", Some(9000)),
    ],
    &[
        Tune(Tunable::MaxUtilization, "1"),
        Tune(Tunable::LogUtilization, "1"),
        Xattr("b", "user.big", Some(9000)),
        Background(40),
        Evict,
    ],
];

/// Calls `fail` with 0, 1, 2... for each operation in each situation, until it says that the
/// operation ended before that many calls. Returns how many failures there were.
fn at_every_point(mut fail: impl FnMut(&dyn Fn() -> Rig, Op, u64) -> bool) -> usize {
    let mut failures = 0;
    for situation in SITUATIONS {
        let prepare = || {
            let mut rig = fixture(0, None);
            rig.run(situation);
            rig
        };
        // A remount that fails leaves no volume to look at.
        for op in catalogue()
            .into_iter()
            .filter(|op| !matches!(op, Remount(_)))
        {
            let points = (0..).take_while(|&point| {
                let _context = Context(format!(
                    "{op:?} failing at call {point}, after {situation:?}"
                ));
                fail(&prepare, op, point)
            });
            failures += points.count();
        }
    }
    failures
}

#[test]
fn a_failed_allocation_leaves_the_volume_whole() {
    let failures = at_every_point(|prepare, op, point| {
        let mut rig = prepare();
        ALLOCATIONS_LEFT.set(Some(point));
        let outcome = rig.apply(op);
        if ALLOCATIONS_LEFT.take().is_some() {
            return false;
        }
        assert!(
            matches!(outcome, Ok(()) | Err(Error::NoMemory)),
            "{outcome:?}"
        );
        rig.volume.host().take_reports();
        rig.verify();
        rig.crash_now();
        rig.run(&[op, Checkpoint]);
        rig.verify();
        rig.empty();
        true
    });
    assert!(failures > 500, "{failures}");
}

#[test]
fn mounting_survives_a_failed_allocation() {
    for checkpoint in [false, true] {
        let mut rig = fixture(0, None);
        rig.run(&[Tmpfile]);
        if checkpoint {
            rig.run(&[Close, Checkpoint]);
            rig.volume.stop_writing();
        }
        let failures = (0..).take_while(|&point| {
            let machine = Machine::new(rig.machine.state().current.clone());
            ALLOCATIONS_LEFT.set(Some(point));
            let outcome = recover(&machine, 0)
                .and_then(|volume| volume.start_writing().map(|()| volume.stop_writing()));
            let failed = ALLOCATIONS_LEFT.take().is_none();
            assert!(
                matches!(outcome, Ok(()) | Err(Error::NoMemory)),
                "{outcome:?}"
            );
            let images = machine.state().current.clone();
            crate::crash::judge(images, &[&rig.model], false);
            failed
        });
        assert!(failures.count() > 8);
    }
}

#[test]
fn a_disk_error_loses_only_cached_data_and_fsync_says_so() {
    let failures = at_every_point(|prepare, op, point| {
        let (mut rig, mut unharmed) = (prepare(), prepare());
        unharmed.attempt(op).unwrap();
        rig.machine.state().faults.disk_calls_left = Some(point);
        let outcome = rig.attempt(op);
        if rig.machine.state().faults.disk_calls_left.take().is_some() {
            return false;
        }
        assert!(matches!(outcome, Ok(()) | Err(Error::Io)), "{outcome:?}");

        let acknowledged = rig.model.clone();
        let synced = ["a", "b", "d/a"].map(|file| rig.apply(Fsync(file)));
        let logged = !rig.volume.host().take_reports().is_empty();
        let told = outcome.is_err() || synced.contains(&Err(Error::Io)) || (op == Evict && logged);
        rig.run(&[Close]);
        rig.sync_all().unwrap();
        let found = observe(&rig.volume, None);
        let verdicts = [&acknowledged, &unharmed.model].map(|model| model.admits(&found, true));
        assert!(verdicts.iter().any(Result::is_ok), "{verdicts:?}");
        let is_kept =
            |(id, node): (_, &crate::model::Node)| node.data == acknowledged.nodes[id].data;
        assert!(
            told || found.nodes.iter().all(is_kept),
            "a write was lost in silence"
        );

        rig.model = found;
        rig.crash_now();
        rig.run(&[Checkpoint]);
        rig.empty();
        true
    });
    assert!(failures > 500, "{failures}");
}

#[test]
fn a_failed_migration_keeps_the_good_copy_and_tries_again() {
    let mut rig = fixture(0, None);
    rig.tune(Tunable::MaxUtilization, "1");
    rig.machine.state().faults.disk_calls_left = Some(0);
    rig.apply(Background(40)).unwrap();
    assert_eq!(rig.volume.mover_state(), MoverState::IoError);
    assert_eq!(rig.volume.counter(Counter::MigrationErrors), 1);
    assert_eq!(rig.volume.host().take_reports().len(), 1);
    assert_eq!(rig.tiers("a"), [0]);
    rig.verify();
    rig.run(&[Background(1)]);
    assert_eq!(rig.tiers("a"), [1]);
    rig.verify();
}

#[test]
fn bad_pm_gives_errors_and_can_be_written_over() {
    let mut rig = fixture(0, None);
    let first = rig
        .volume
        .next_extent(&rig.inode("a").unwrap(), 0)
        .unwrap()
        .unwrap();
    let start = first.run.addr.offset();
    rig.machine.state().faults.bad_pm = start + 512..start + 1024;
    for op in [
        Read("a", false),
        Write("a", 5, 5, Sync),
        Punch("a", 5, 5),
        Migrate("a", 1),
    ] {
        assert_eq!(rig.apply(op), Err(Error::Io), "{op:?}");
    }
    rig.volume.host().take_reports();
    rig.run(&[
        Read("b", false),
        Write("a", 0, BLOCK, Sync),
        Read("a", false),
    ]);
    rig.machine.state().faults.bad_pm = 0..0;
    rig.verify();
    rig.empty();
}

#[test]
fn nothing_new_goes_to_bad_pm() {
    let load = [
        Create("c"),
        Append("c", 5 * BLOCK + 1, Sync),
        Xattr("c", "user.big", Some(9000)),
        Write("b", 2 * BLOCK + 1, 5, Sync),
        Write("b", BLOCK + 1, 5, Sync),
        Load("b", 0),
    ];
    let (blank, before, mut after) = (Rig::new(Shape::TINY, 0), fixture(0, None), fixture(0, None));
    after.run(&load);
    let contents = |rig: &Rig, block| {
        let mut bytes = [0; BLOCK as usize];
        rig.machine.state().current.0[0].read(block * BLOCK, &mut bytes);
        bytes
    };
    let newly_used = (0..Shape::TINY.pm).filter(|&block| {
        let old = contents(&before, block);
        old == contents(&blank, block) && old != contents(&after, block)
    });

    let mut tried = 0;
    for block in newly_used {
        let _context = Context(format!("with block {block} bad"));
        let mut rig = fixture(0, None);
        rig.machine.state().faults.bad_pm = block * BLOCK..block * BLOCK + 512;
        load.iter().for_each(|&op| rig.apply(op).unwrap());
        assert_eq!(rig.volume.host().take_reports().len(), 1);
        rig.verify();
        rig.apply(Remount(true)).unwrap();
        rig.audit();
        tried += 1;
    }
    assert!(tried > 10, "{tried}");
}

#[test]
fn bad_pm_refuses_an_append_and_holds_up_no_other_file() {
    let mut rig = fixture(0, None);
    rig.run(&[Create("c"), Append("c", 2 * BLOCK, Sync)]);
    let last = rig.volume.next_extent(&rig.inode("a").unwrap(), 2);
    let start = last.unwrap().unwrap().run.addr.offset();
    rig.machine.state().faults.bad_pm = start..start + 512;
    assert_eq!(rig.apply(Append("a", 5, Sync)), Err(Error::Io));

    rig.tune(Tunable::MaxUtilization, "1");
    rig.apply(Background(40)).unwrap();
    assert_eq!(rig.tiers("c"), [1]);
    let reports = rig.volume.host().take_reports();
    assert!(reports.iter().any(|it| it.ends_with("cannot be moved")));
    rig.machine.state().faults.bad_pm = 0..0;
    rig.verify();
}

#[test]
fn an_unreadable_block_of_pm_never_yields_a_wrong_volume() {
    let rig = fixture(0, None);
    let images = rig.machine.state().current.clone();
    let superblock = rig.volume.with_superblock(Clone::clone);
    let mut refusals = 0;
    for block in 0..images.0[0].blocks() {
        let machine = Machine::new(images.clone());
        machine.state().faults.bad_pm = block * BLOCK..(block + 1) * BLOCK;
        let mut volume =
            crate::world::Volume::new(crate::world::media(&machine, 0), &superblock).unwrap();
        if volume
            .recover()
            .and_then(|()| volume.start_writing())
            .is_ok()
        {
            assert_eq!(volume.usage(), rig.volume.usage(), "block {block}");
        } else {
            assert_eq!(
                machine.state().current.digest(),
                images.digest(),
                "block {block}"
            );
            refusals += 1;
        }
    }
    assert!(refusals >= 4);
}
