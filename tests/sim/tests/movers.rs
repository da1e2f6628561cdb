// SPDX-License-Identifier: GPL-2.0

//! What the movers ask of the disks: how much at once, and on whose behalf.

use super::{BLOCK, MIB};
use crate::{
    op::{How::*, Op::*, Path},
    rig::{Rig, Shape},
    world::Round,
};
use std::sync::{atomic::Ordering::Relaxed, Arc, Mutex};
use tpfs_engine::{
    format::{Run, Time, SECOND},
    Counter, Tunable,
};

const MILLISECOND: Time = SECOND / 1000;

const ROOMY: Shape = Shape {
    pm: 8192,
    journal: 2048,
    disks: &[(8192, 1), (8192, 2)],
};

/// Each round so far, with its payer.
#[derive(Clone, Default)]
pub(super) struct Rounds(Arc<Mutex<Vec<(Round, u64)>>>);

impl Rounds {
    pub(super) fn take(&self) -> Vec<Round> {
        let rounds = std::mem::take(&mut *self.0.lock().unwrap());
        rounds.into_iter().map(|it| it.0).collect()
    }

    /// The most writes in one round since the last call.
    fn deepest(&self) -> usize {
        self.take().iter().map(|it| it.writes.len()).max().unwrap()
    }

    fn paid_by(&self, payer: u64) -> u64 {
        let rounds = self.0.lock().unwrap();
        let theirs = rounds.iter().filter(|it| it.1 == payer);
        theirs.map(|it| blocks(&it.0.writes)).sum()
    }
}

fn blocks(runs: &[Run]) -> u64 {
    runs.iter().map(|it| it.len).sum()
}

impl Rig {
    /// Makes each background request take so long, and gathers the rounds.
    pub(super) fn watch_rounds(&self, each: Time) -> Rounds {
        let (rounds, volume) = (Rounds::default(), Arc::downgrade(&self.volume));
        let seen = rounds.clone();
        self.machine.state().traffic.watcher = Some(Arc::new(move |round: Round| {
            let Some(volume) = volume.upgrade() else {
                return;
            };
            let requests = round.reads.len() + round.writes.len();
            volume.host().advance(each * requests as Time);
            let payer = volume.host().charged.load(Relaxed);
            seen.0.lock().unwrap().push((round, payer));
        }));
        rounds
    }

    /// Makes a file of so many blocks on `tier`.
    pub(super) fn put_on(&mut self, path: Path, blocks: u64, tier: u8) {
        self.run(&[
            Create(path),
            Append(path, blocks * BLOCK, Plain),
            Migrate(path, tier),
        ]);
    }

    /// Overwrites so many blocks, `apart` from one another.
    pub(super) fn scatter(&mut self, path: Path, count: u64, apart: u64) {
        for block in (0..count).map(|it| it * apart) {
            self.run(&[Write(path, block * BLOCK, BLOCK, Sync)]);
        }
    }
}

/// A volume with `count` scattered blocks in its journal, whose checkpoint is due.
fn with_due_checkpoint(count: u64) -> Rig {
    let mut rig = Rig::new(ROOMY, 0);
    rig.tune(Tunable::JournalSeekMicros, "10000000");
    rig.put_on("a", 2 * count, 1);
    rig.scatter("a", count, 2);
    rig.volume.host().advance(400 * SECOND);
    rig
}

#[test]
fn a_fast_disk_gets_many_requests_at_once_and_a_slow_one_few() {
    let deepest = |each| {
        let mut rig = with_due_checkpoint(400);
        let rounds = rig.watch_rounds(each);
        rig.run(&[Background(1)]);
        assert_eq!(rig.volume.counter(Counter::CheckpointBlocks), 400);
        assert_eq!(rig.volume.host().rested.load(Relaxed), 0);
        rig.verify();
        rounds.deepest()
    };
    assert!(deepest(MILLISECOND / 10) >= 128);
    assert_eq!(deepest(10 * MILLISECOND), 10);
}

#[test]
fn movers_give_way_to_programs_unless_those_wait_for_them() {
    let mut rig = with_due_checkpoint(400);
    rig.machine.state().traffic.demand.queued = 1;
    let rounds = rig.watch_rounds(MILLISECOND);
    rig.run(&[Background(1)]);
    assert_eq!(rounds.deepest(), 5);
    let rested = rig.volume.host().rested.swap(0, Relaxed) as Time;
    assert!(rested > 2 * 400 * MILLISECOND, "{rested}");

    rig.tune(Tunable::JournalBorrow, "off");
    rig.tune(Tunable::JournalUtilization, "1");
    rig.scatter("a", 400, 2);
    rig.run(&[Background(0)]);
    assert_eq!(rounds.deepest(), 25);
    assert_eq!(rig.volume.host().rested.load(Relaxed), 0);
}

#[test]
fn a_move_between_disks_reads_while_it_writes() {
    let mut rig = Rig::new(ROOMY, 0);
    rig.put_on("a", 12 * MIB / BLOCK, 1);
    let rounds = rig.watch_rounds(0);
    rig.run(&[Migrate("a", 2)]);
    rig.verify();
    let sizes = |it: &Round| [&it.reads, &it.writes].map(|runs| blocks(runs) * BLOCK / MIB);
    let sizes = Vec::from_iter(rounds.take().iter().map(sizes));
    assert_eq!(sizes, [[1, 0], [4, 1], [4, 4], [3, 4], [0, 3]]);
}

#[test]
fn disks_are_flushed_together() {
    let mut rig = Rig::new(Shape::TINY, 0);
    rig.machine.state().traffic.most_flushes = 0;
    rig.run(&[Remount(false)]);
    assert_eq!(rig.machine.state().traffic.most_flushes, 2);
}

#[test]
fn a_payer_is_charged_and_holds_up_nobody_else() {
    let mut rig = Rig::new(ROOMY, 0);
    rig.tune(Tunable::IdleSeconds, "0");
    rig.tune(Tunable::GroupSize, "128K");
    // This keeps PM over any threshold.
    rig.run(&[
        Create("pinned"),
        Pin("pinned", Some(0)),
        Append("pinned", MIB, Sync),
    ]);
    let files = [("a", 7), ("b", 7), ("c", 8), ("d", 7), ("e", 8)];
    for (path, payer) in files {
        rig.volume.host().payer.store(payer, Relaxed);
        rig.run(&[Create(path), Append(path, 20 * BLOCK, Sync), Background(1)]);
    }
    let rounds = rig.watch_rounds(0);
    let (volume, seen) = (rig.volume.clone(), rounds.clone());
    // The first batch is throttled for as long as this takes.
    rig.machine.state().faults.before_copy = Some(Box::new(move || {
        assert_eq!(volume.host().charged.load(Relaxed), 7);
        while volume.background_step() {}
        assert_eq!(seen.paid_by(8), 40);
    }));
    rig.tune(Tunable::MaxUtilization, "1");
    rig.run(&[Background(1)]);
    assert_eq!([0, 7, 8].map(|it| rounds.paid_by(it)), [0, 60, 40]);
    rig.verify();
}

#[test]
fn a_checkpoint_to_a_slow_disk_does_not_hold_up_one_to_a_fast_disk() {
    let mut rig = Rig::new(ROOMY, 0);
    for (path, tier) in [("slow", 2), ("fast", 1)] {
        rig.put_on(path, 100, tier);
    }
    rig.scatter("slow", 50, 2);
    rig.scatter("fast", 50, 2);
    let volume = rig.volume.clone();
    rig.machine.state().faults.before_copy = Some(Box::new(move || {
        while volume.background_step() {}
        assert_eq!(volume.journal_usage().live_blocks, 50);
    }));
    rig.run(&[Background(400)]);
    assert!(rig.machine.state().faults.before_copy.is_none());
    assert_eq!(rig.volume.journal_usage().live_blocks, 0);
    rig.verify();
}
