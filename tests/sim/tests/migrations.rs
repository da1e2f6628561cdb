// SPDX-License-Identifier: GPL-2.0

//! Each migration, crashed at every point.

use super::{defrag::FRAGMENT_B, numbered, Context, BLOCK, MIB};
use crate::{
    explore::fixture,
    op::{How::*, Op, Op::*},
    rig::Rig,
    workload::{catalogue, BORROW, REWRITE_REGIONS},
};
use std::sync::{atomic::Ordering::Relaxed, Arc, Mutex, OnceLock};
use tpfs_engine::{
    format::{Kind, SECOND},
    Counter, Error, NewInode, Tunable,
};

const DEMOTE_ALL: Op = Tune(Tunable::MaxUtilization, "1");

#[test]
fn basic() {
    fixture(0, None).crash_while(Counter::BasicBlocks, &[DEMOTE_ALL, Background(40)]);
}

#[test]
fn group() {
    let mut rig = fixture(0, None);
    rig.run(&[Write("a", BLOCK, 10, Sync), DEMOTE_ALL]);
    assert!(rig.tiers("a").len() > 1);
    rig.crash_while(Counter::GroupBlocks, &[Background(40)]);
    assert_eq!(rig.tiers("a"), [1]);
}

/// Reads `path` until the dataflow threshold is crossed, and again so that it is listed as hot.
pub(super) fn heat(rig: &mut Rig, path: &'static str) {
    rig.inode(path).unwrap().cache().spare();
    let reads = vec![Read(path, false); (2 * MIB / rig.inode(path).unwrap().size()) as usize];
    for _ in 0..4 {
        rig.run(&reads);
        rig.run(&[Background(1)]);
    }
    rig.run(&reads);
}

#[test]
fn read() {
    let mut rig = fixture(0, None);
    // As on any server, where caches have taken all the DRAM that was free.
    rig.volume.host().memory_is_plentiful.store(false, Relaxed);
    heat(&mut rig, "a");
    rig.crash_while(Counter::ReadBlocks, &[Background(1)]);
    assert_eq!(rig.tiers("a"), [1]);
}

#[test]
fn reverse() {
    let mut rig = fixture(0, None);
    heat(&mut rig, "b");
    rig.crash_while(Counter::ReverseBlocks, &[Background(1)]);
    assert_eq!((rig.tiers("b"), rig.overlaid("b")), (vec![1], 4));
    let from_pm = rig.counted(Counter::ReadPmBytes, |rig| rig.run(&[Read("b", false)]));
    assert_eq!(from_pm, rig.inode("b").unwrap().size());
}

#[test]
fn fault() {
    fixture(0, None).crash_while(Counter::FaultBlocks, &[Load("b", 0), Store("b", 3 * BLOCK)]);
}

#[test]
fn tier() {
    let mut rig = fixture(0, None);
    rig.crash_while(
        Counter::TierBlocks,
        &[Tune(Tunable::TierUtilization, "1"), Background(40)],
    );
    assert_eq!(rig.tiers("b"), [2]);
}

#[test]
fn requested() {
    fixture(0, None).crash_while(
        Counter::RequestedBlocks,
        &[Migrate("a", 2), Migrate("a", 1), Migrate("a", 0)],
    );
}

#[test]
fn logs_go_to_disk_and_come_back() {
    let mut rig = fixture(0, None);
    rig.run(&[
        Xattr("b", "user.big", Some(9000)),
        DEMOTE_ALL,
        Tune(Tunable::LogUtilization, "1"),
    ]);
    rig.crash_while(Counter::LogsDemoted, &[Background(40)]);
    rig.crash_while(Counter::LogsDemoted, &[RemoveDisk(1)]);
    rig.run(&[Tune(Tunable::LogUtilization, "90"), Evict]);
    rig.crash_while(Counter::LogsPromoted, &[Append("b", 10, Sync)]);
}

#[test]
fn a_log_that_was_made_while_the_movers_ran_can_go_to_disk() {
    let mut rig = fixture(0, None);
    rig.run(&[
        DEMOTE_ALL,
        Tune(Tunable::LogUtilization, "1"),
        Background(40),
    ]);
    let (volume, root) = (&rig.volume, rig.inode("").unwrap());
    let long_link = NewInode {
        target: &[b'x'; 1000],
        ..NewInode::plain(Kind::Symlink, Default::default())
    };
    let inode = volume.new_inode(&long_link).unwrap();
    while volume.background_step() {}
    volume.link(&root, b"link", &inode, 0).unwrap();
    let inode = volume.host().adopt(inode);
    while volume.background_step() {}

    volume.unlink(&root, b"link", &inode, 0).unwrap();
    let before = rig.used(1);
    volume.evict(&inode);
    assert_eq!(before - rig.used(1), 1, "the blocks of its log on the disk");
}

#[test]
fn cleaning() {
    let mut rig = fixture(0, None);
    rig.crash_while(
        Counter::LogsCleaned,
        &[Xattr("a", "user.big", Some(3000)); 8],
    );
    let name = numbered("d/", "n".repeat(255));
    rig.crash_while(
        Counter::LogsCleaned,
        &[Create(name), Remove(name)].repeat(60),
    );
}

/// Applies `op` in the middle of the first move that `trigger` causes.
fn interrupt_a_move(trigger: &[Op], op: Op, after_copy: bool) {
    let _context = Context(format!(
        "{op:?} in a move for {trigger:?}; after the copy: {after_copy}"
    ));
    let mut rig = fixture(0, None);
    // After this, a write in the same tick could go in place.
    rig.run(&[Write("a", 0, 1, Sync)]);
    rig.run(&[Read("b", false), Tune(Tunable::IdleSeconds, "0")]);
    rig.run(trigger);
    let (volume, machine) = (rig.volume.clone(), rig.machine.clone());
    let rig = Arc::new(Mutex::new(rig));
    let interrupted = rig.clone();
    let interruption = Box::new(move || {
        let outcome = interrupted.lock().unwrap().apply(op);
        let needs_the_file = matches!(op, Migrate(..) | Checkpoint | RemoveDisk(_));
        assert!(
            outcome.is_ok() || (needs_the_file && outcome == Err(Error::Busy)),
            "{outcome:?}"
        );
    });
    match after_copy {
        true => machine.state().faults.after_copy = Some(interruption),
        false => machine.state().faults.before_copy = Some(interruption),
    }
    volume.host().advance(SECOND);
    while Arc::strong_count(&rig) > 1 {
        assert!(
            volume.background_step() || Arc::strong_count(&rig) == 1,
            "nothing moved"
        );
    }

    let rig = &mut *rig.lock().unwrap();
    rig.reap();
    rig.note_what_is_durable();
    rig.verify();
    rig.crash_now();
    rig.run(&[Checkpoint, Reclaim]);
    rig.verify();
    rig.empty();
}

#[test]
fn a_move_yields_to_every_operation() {
    let (soon, preallocated) = (
        Tune(Tunable::CheckpointSeconds, "1"),
        Write("d/a", BLOCK, 9, Sync),
    );
    let defragment = [&FRAGMENT_B[..], &[Tune(Tunable::DefragSeconds, "1")]].concat();
    let triggers: [&[Op]; 7] = [
        &[DEMOTE_ALL],
        &[Tune(Tunable::TierUtilization, "1")],
        &[Tune(Tunable::Journal, "off")],
        &[Tune(Tunable::JournalBorrow, "off"), BORROW],
        &[BORROW, Write("b", 9, 3 * BLOCK, Sync), preallocated, soon],
        &[REWRITE_REGIONS, soon],
        &defragment,
    ];
    for trigger in triggers {
        for op in catalogue()
            .into_iter()
            .filter(|op| !matches!(op, Remount(_)))
        {
            interrupt_a_move(trigger, op, false);
            interrupt_a_move(trigger, op, true);
        }
    }
}

/// Rewritten data counts as younger than now, as does all data once the clock is set back.
#[test]
fn a_mover_rests_while_another_has_a_file_from_the_future() {
    let mut rig = fixture(0, None);
    rig.run(&[DEMOTE_ALL, Background(40), Create("c")]);
    rig.run(&[Write("c", 0, 8 * BLOCK, Sync)]);
    rig.volume.host().advance(-60 * SECOND);

    let (volume, useful) = (rig.volume.clone(), Arc::new(OnceLock::new()));
    let (file, answer) = (rig.inode("c").unwrap(), useful.clone());
    rig.machine.state().faults.before_copy = Some(Box::new(move || {
        let steps = (0..100).map(|_| volume.background_step());
        answer.get_or_init(|| steps.filter(|&worked| worked).count());
    }));
    rig.volume.migrate(&file, 0, 1).unwrap();
    assert!(matches!(useful.get(), Some(..10)), "{useful:?}");
}
