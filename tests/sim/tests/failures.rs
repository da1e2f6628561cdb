// SPDX-License-Identifier: GPL-2.0

//! Each allocation and each disk call failing in turn.

use super::{Context, BLOCK};
use crate::{
    explore::fixture,
    observe::observe,
    op::{How::*, Op, Op::*},
    rig::{recover, Rig},
    workload::catalogue,
    world::{Machine, ALLOCATIONS_LEFT},
};
use tpfs_engine::{Error, Tunable};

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
