// SPDX-License-Identifier: GPL-2.0

//! The journal beyond its area: borrowed PM, preallocated homes, regions, and unmounting.

use super::{BLOCK, MIB};
use crate::{
    explore::fixture,
    op::{How::*, Op, Op::*},
    rig::{recover, Rig, Shape},
    workload::{catalogue, BORROW, REWRITE_REGIONS},
    world::{Machine, Platform},
    Explorer,
};
use std::sync::{Arc, Mutex};
use tpfs_engine::{
    format::{Superblock, INCOMPAT_JOURNAL_BORROWS, SECOND},
    Counter, Seek, Tunable,
};

/// Gives the fixture borrowed versions of several blocks each, over written and unwritten homes.
const BORROWED: [Op; 3] = [
    BORROW,
    Write("b", 9, 3 * BLOCK + 100, Sync),
    Write("d/a", 5, BLOCK + 10, Sync),
];

const MEDIUM: Shape = Shape {
    pm: 2048,
    journal: 64,
    disks: &[(16384, 1)],
};

impl Rig {
    fn borrowed(&self) -> u64 {
        self.volume.journal_usage().borrowed_blocks
    }

    fn overwrite_at_random(&mut self, blocks: u64, writes: u64) {
        let mut rng = fastrand::Rng::with_seed(0);
        for _ in 0..writes {
            self.run(&[Write("a", rng.u64(..blocks) * BLOCK, BLOCK, Sync)]);
            self.volume.background_step();
        }
    }
}

fn with_borrowed() -> Rig {
    let mut rig = fixture(0, None);
    rig.run(&BORROWED);
    assert_eq!(rig.borrowed(), 6);
    rig
}

#[test]
fn borrowing_is_crashed() {
    fixture(0, None).crash_while(Counter::WriteJournalBytes, &BORROWED);
}

#[test]
fn every_operation_is_crashed_over_borrowed_blocks() {
    let names_a = |op: &Op| format!("{op:?}").contains("(\"a\"");
    let on_preallocated = [
        Append("d/a", 13, Sync),
        Append("d/a", BLOCK, Sync),
        Truncate("d/a", 20),
        Truncate("d/a", 5 * BLOCK),
        Punch("d/a", 100, BLOCK),
        Migrate("d/a", 0),
        Migrate("d/a", 2),
        Load("d/a", BLOCK),
    ];
    let ops = catalogue().into_iter().filter(|op| !names_a(op));
    for op in ops.chain(on_preallocated) {
        let mut rig = with_borrowed();
        Explorer::new(0).crash(&mut rig, &[op]);
        rig.verify();
        rig.empty();
    }
}

#[test]
fn overwrites_that_fit_in_pm_reach_no_disk_and_cut_no_extent() {
    let mut rig = Rig::new(MEDIUM, 0);
    rig.put_on("a", 800, 1);
    let (home, rounds) = (rig.addr("a", 0), rig.watch_rounds(0));
    rig.overwrite_at_random(800, 3000);
    rig.scatter("a", 100, 0);
    assert!(rig.borrowed() > 700);
    assert_eq!(rounds.take().len(), 0);
    assert_eq!((rig.tiers("a"), rig.addr("a", 0)), (vec![1], home));
    rig.verify();
    rig.audit();
}

#[test]
fn checkpoints_keep_up_with_overwrites_that_do_not_fit() {
    let mut rig = Rig::new(MEDIUM, 0);
    rig.put_on("a", 4096, 1);
    let home = rig.addr("a", 0);
    let written = rig.counted(Counter::CheckpointBlocks, |rig| {
        rig.overwrite_at_random(4096, 4000)
    });
    assert!(written > 1500 && rig.borrowed() > 900, "{written}");
    assert_eq!((rig.tiers("a"), rig.addr("a", 0)), (vec![1], home));
    rig.verify();
    rig.audit();
}

#[test]
fn borrowed_pm_comes_back_for_data_that_has_nowhere_else_to_go() {
    let mut rig = Rig::new(MEDIUM, 0);
    rig.put_on("a", 400, 1);
    rig.scatter("a", 200, 2);
    assert!(rig.borrowed() > 100);
    rig.run(&[
        Create("b"),
        Pin("b", Some(0)),
        Append("b", 6 * MIB, Sync),
        Background(1),
    ]);
    assert_eq!(rig.borrowed(), 0);
}

#[test]
fn small_writes_end_up_in_the_preallocated_blocks() {
    for keep_size in [false, true] {
        let mut rig = Rig::new(Shape::TINY, 0);
        rig.run(&[Create("a"), Allocate("a", 0, 4 * BLOCK, keep_size)]);
        let home = rig.addr("a", 0);
        let records = Vec::from_iter((0..9).map(|it| Write("a", it * 1800, 1800, Sync)));
        let ops = [&records[..3], &[Checkpoint], &records[3..], &[Checkpoint]].concat();
        rig.crash_while(Counter::CheckpointBlocks, &ops);
        assert_eq!((rig.tiers("a"), rig.addr("a", 0)), (vec![1], home));
    }
}

#[test]
fn a_preallocated_block_with_a_version_counts_as_data() {
    let rig = with_borrowed();
    let inode = rig.inode("d/a").unwrap();
    let extent = |block| rig.volume.next_extent(&inode, block).unwrap().unwrap();
    let found = [0, 2].map(|block| (extent(block).run.len, extent(block).unwritten));
    assert_eq!(found, [(2, false), (1, true)]);
    let seek = |offset, what| rig.volume.seek(&inode, offset, what);
    assert_eq!(seek(0, Seek::Data), Ok(0));
    // The file ends within its second block.
    assert_eq!(seek(0, Seek::Hole), Ok(inode.size()));
}

#[test]
fn an_unmount_leaves_the_journal_as_it_is_and_the_next_mount_need_not_scan() {
    let mut rig = with_borrowed();
    rig.run(&[
        Tune(Tunable::JournalUtilization, "75"),
        Write("d/a", 2 * BLOCK, 9, Sync),
    ]);
    let live = |rig: &Rig| (rig.volume.journal_usage().live_blocks, rig.borrowed());
    assert_eq!(live(&rig), (7, 6));
    rig.volume.stop_writing();
    let copy = Machine::new(rig.machine.state().current.clone());
    assert_ne!(
        Superblock::read::<Platform>(&copy)
            .unwrap()
            .header
            .saved_space,
        0
    );
    crate::rig::fsck(&copy);

    rig.volume.start_writing().unwrap();
    Explorer::new(4).crash(&mut rig, &[Remount(false)]);
    assert_eq!(live(&rig), (7, 6));
    rig.crash_while(Counter::CheckpointBlocks, &[Background(400)]);
    assert_eq!(live(&rig), (0, 0));
    rig.empty();
}

#[test]
fn a_region_is_rewritten_even_where_it_is_written_meanwhile() {
    let mut rig = with_borrowed();
    rig.run(&[REWRITE_REGIONS]);
    let (volume, machine, home) = (rig.volume.clone(), rig.machine.clone(), rig.addr("b", 0));
    let rig = Arc::new(Mutex::new(rig));
    let writer = rig.clone();
    machine.state().faults.after_copy = Some(Box::new(move || {
        let rig = &mut writer.lock().unwrap();
        rig.run(&[Write("b", BLOCK + 1, 5, Sync), Append("b", 7, Sync)]);
        rig.machine.take_crash_points();
    }));
    volume.host().advance(400 * SECOND);
    while volume.counter(Counter::RegionBlocks) == 0 {
        assert!(volume.background_step());
    }

    let rig = &mut *rig.lock().unwrap();
    assert_eq!(rig.tiers("b"), [1]);
    assert_ne!(rig.addr("b", 0), home);
    rig.verify();
    rig.crash_since_last_point();
    rig.audit();
    rig.crash_while(Counter::RegionBlocks, &[Checkpoint]);
    rig.empty();
}

#[test]
fn a_disk_that_seeks_gets_dense_regions_whole_and_sparse_blocks_in_place() {
    let mut rig = Rig::new(MEDIUM, 0);
    rig.tune(Tunable::GroupSize, "4M");
    rig.tune(Tunable::Defrag, "off");
    rig.put_on("a", 3072, 1);
    let last_home = rig.addr("a", 2048);
    rig.scatter("a", 512, 4);
    rig.run(&[
        Write("a", 2100 * BLOCK, 1, Sync),
        Write("a", 2900 * BLOCK, 1, Sync),
    ]);
    let rounds = rig.watch_rounds(SECOND / 16);
    rig.run(&[Background(400)]);

    assert_eq!(rig.volume.journal_usage().live_blocks, 0);
    assert_eq!(rig.volume.counter(Counter::RegionBlocks), 2048);
    let requests = |it: &crate::world::Round| it.reads.len() + it.writes.len();
    let requests: usize = rounds.take().iter().map(requests).sum();
    assert!(requests <= 40, "{requests} requests");
    assert!(rig.tiers("a").len() <= 3);
    assert_eq!(rig.addr("a", 2048), last_home);
    rig.verify();
}

#[test]
fn an_older_volume_borrows_only_after_its_upgrade() {
    let mut rig = Rig::new(MEDIUM, 0);
    let mut superblock = Superblock::read::<Platform>(&rig.machine).unwrap();
    superblock.header.incompat &= !INCOMPAT_JOURNAL_BORROWS;
    superblock.write::<Platform>(&rig.machine);
    rig.volume.halt();
    rig.volume = recover(&rig.machine, 1).unwrap().into();
    rig.volume.start_writing().unwrap();

    rig.put_on("a", 400, 1);
    rig.scatter("a", 200, 2);
    rig.run(&[
        Create("b"),
        Allocate("b", 0, BLOCK, false),
        Write("b", 0, 9, Sync),
    ]);
    assert_eq!((rig.borrowed(), rig.tiers("b")), (0, vec![0]));
    assert_ne!(rig.volume.journal_usage().live_blocks, 0);
    rig.volume.stop_writing();
    assert_eq!(rig.volume.with_superblock(|it| it.header.saved_space), 0);

    rig.volume.start_writing().unwrap();
    rig.volume.allow_borrowing().unwrap();
    rig.scatter("a", 200, 2);
    assert_ne!(rig.borrowed(), 0);
    rig.verify();
    rig.audit();
}
