// SPDX-License-Identifier: GPL-2.0

//! Long logs, which are cleaned a step at a time.

use super::{
    repair::try_repair,
    scale::{read_number, sparse_file, write_number},
    BLOCK,
};
use crate::{
    op::{How, Op::*},
    rig::{fsck, recover, Rig, Shape},
    workload::BORROW,
    world::{Images, Inode, Machine, Platform, Volume},
};
use std::{collections::BTreeMap, sync::Arc};
use tpfs_check::Consent;
use tpfs_engine::{
    format::{Attr, Extent, Ino, InodeState, Superblock, INCOMPAT_TRIMMED_LOGS, SECOND},
    store::Store,
    Counter, RawInode, Tunable,
};

/// Enough for two steps of restating.
const EXTENTS: u64 = 1500;

const SHAPE: Shape = Shape {
    pm: 1024,
    journal: 64,
    disks: &[(4096, 1)],
};

/// All that a file's log says: where each block is, its size, its attributes, and "user.a".
type Logged = (Vec<(u64, u64, u8)>, u64, Attr, usize);

fn logged(images: Images, ino: Ino) -> Logged {
    let machine = Machine::new(images);
    let superblock = Superblock::read::<Platform>(&machine).unwrap();
    let mut store = Store::new(crate::world::media(&machine, 0), &superblock).unwrap();
    store.find_interrupted_transactions().unwrap();
    let inode = RawInode::replay(&store, ino, InodeState::Live).unwrap();
    let blocks = |it: Extent| {
        it.blocks()
            .map(move |at| (at, it.addr_of(at).bits(), it.state as u8))
    };
    let blocks = inode.extents().flat_map(blocks).collect();
    let xattr = inode.with_xattr(b"user.a", <[u8]>::len).unwrap_or(0);
    (blocks, inode.size(), inode.attr(), xattr)
}

fn logged_now(rig: &Rig, inode: &Inode) -> Logged {
    let images = rig.machine.state().current.clone();
    logged(images, inode.ino())
}

/// A file of many extents, among them journal blocks, whose log has yet to be cleaned.
fn subject() -> (Rig, Arc<Inode>) {
    let mut rig = Rig::new(SHAPE, 0);
    let inode = sparse_file(&mut rig, EXTENTS);
    rig.run(&[Xattr("a", "user.a", Some(100))]);
    // Round the end of the first slice.
    let blocks = (130..150).map(|index| 4 * index);
    blocks
        .clone()
        .for_each(|it| write_number(&rig.volume, &inode, it, 1));
    rig.run(&[Migrate("a", 1)]);
    blocks.for_each(|it| write_number(&rig.volume, &inode, it, 2));
    assert!(rig.volume.journal_usage().live_blocks > 10);
    run_movers(&rig.volume);
    (rig, inode)
}

/// Writes to the file until `counter` grows.
fn write_until(rig: &Rig, inode: &Inode, counter: Counter) {
    let before = rig.volume.counter(counter);
    for round in 0..20_000 {
        rig.volume.host().advance(1);
        write_number(&rig.volume, inode, 4 * (round % 7) * 200 + 2, round);
        if rig.volume.counter(counter) > before {
            return;
        }
    }
    panic!("{} did not grow", counter.name());
}

fn run_movers(volume: &Volume) {
    volume.host().advance(3 * SECOND);
    while volume.background_step() {}
}

#[test]
fn a_renewal_survives_a_crash_at_every_point() {
    let (rig, inode) = subject();
    write_until(&rig, &inode, Counter::LogSlices);
    // On both sides of where it has come to.
    for block in [8, 4 * (EXTENTS - 1)] {
        write_number(&rig.volume, &inode, block, 3);
    }
    let (expected, used) = (logged_now(&rig, &inode), rig.used(0));
    let cleaned = rig.volume.counter(Counter::LogsCleaned);

    rig.machine.record();
    run_movers(&rig.volume);
    assert_eq!(rig.volume.counter(Counter::LogsCleaned), cleaned + 1);
    assert!(rig.used(0) + 10 < used);
    let mut rng = fastrand::Rng::with_seed(0);
    for point in rig.machine.take_crash_points() {
        for images in point.states(&mut rng, 2) {
            fsck(&Machine::new(images.clone()));
            assert!(logged(images, inode.ino()) == expected);
        }
    }
}

#[test]
fn a_renewal_keeps_a_version_that_lies_over_two_homes() {
    let (mut rig, inode) = subject();
    let start = (4 * EXTENTS + 8) * BLOCK;
    rig.run(&[
        Allocate("a", start, 2 * BLOCK, false),
        Write("a", start, BLOCK, How::Sync),
        Checkpoint,
        BORROW,
        Write("a", start, 2 * BLOCK, How::Sync),
    ]);
    assert_eq!(rig.volume.journal_usage().borrowed_blocks, 2);
    write_until(&rig, &inode, Counter::LogSlices);
    let expected = logged_now(&rig, &inode);
    assert_eq!(
        rig.counted(Counter::LogsCleaned, |rig| run_movers(&rig.volume)),
        1
    );
    assert!(logged_now(&rig, &inode) == expected);
}

#[test]
fn writers_finish_a_renewal_and_dropped_pages_come_back_clean() {
    let (mut rig, inode) = subject();
    for _ in 0..3 {
        write_until(&rig, &inode, Counter::LogsCleaned);
        let volume = recover(&Machine::new(rig.machine.state().current.clone()), 1).unwrap();
        let loaded = volume.load(inode.ino()).unwrap();
        for block in (0..7).flat_map(|index| [800 * index + 2, 4 * (135 + index)]) {
            let expected = read_number(&rig.volume, &inode, block);
            assert_eq!(read_number(&volume, &loaded, block), expected);
        }
        assert_eq!(loaded.blocks(), inode.blocks());
        rig.audit();
    }
    assert!(rig.volume.counter(Counter::LogSlices) > 30);
}

#[test]
fn a_collapse_in_the_middle_of_a_renewal_loses_no_extent() {
    let (mut rig, inode) = subject();
    write_until(&rig, &inode, Counter::LogSlices);
    let bytes = 0..4 * 100 * BLOCK;
    rig.volume.collapse_range(&inode, bytes, SECOND).unwrap();
    write_until(&rig, &inode, Counter::LogsCleaned);
    let (blocks, ..) = logged_now(&rig, &inode);
    assert!(blocks.len() as u64 >= inode.blocks());
    rig.audit();
}

#[test]
fn a_long_log_comes_back_from_a_disk_in_steps() {
    let (mut rig, inode) = subject();
    rig.run(&[Checkpoint]);
    rig.run(&[
        Tune(Tunable::MaxUtilization, "1"),
        Tune(Tunable::LogUtilization, "1"),
    ]);
    rig.run(&[Background(40)]);
    assert!(rig.volume.counter(Counter::LogsDemoted) > 0);
    rig.run(&[
        Tune(Tunable::MaxUtilization, "90"),
        Tune(Tunable::LogUtilization, "90"),
    ]);
    let returned = rig.volume.counter(Counter::LogsPromoted);
    write_until(&rig, &inode, Counter::LogSlices);
    assert_eq!(rig.volume.counter(Counter::LogsPromoted), returned);
    let expected = logged_now(&rig, &inode);
    run_movers(&rig.volume);
    assert_eq!(rig.volume.counter(Counter::LogsPromoted), returned + 1);
    assert!(logged_now(&rig, &inode) == expected);
    rig.audit();
}

#[test]
fn threads_write_through_renewals() {
    let (rig, inode) = subject();
    let slices = rig.volume.counter(Counter::LogSlices);
    let write = |thread: u64| {
        let mut last = BTreeMap::new();
        for round in 0..2500 {
            let block = 4 * (round % 20 * 73) + 1 + thread;
            rig.volume.host().advance(1);
            write_number(&rig.volume, &inode, block, round);
            last.insert(block, round);
        }
        last
    };
    let written = std::thread::scope(|scope| {
        let threads = [0, 1, 2].map(|thread| scope.spawn(move || write(thread)));
        threads.map(|thread| thread.join().unwrap())
    });
    assert!(rig.volume.counter(Counter::LogSlices) > slices + 10);
    let machine = Machine::new(rig.machine.state().current.clone());
    fsck(&machine);
    let volume = recover(&machine, 1).unwrap();
    let loaded = volume.load(inode.ino()).unwrap();
    for (block, number) in written.into_iter().flatten() {
        assert_eq!(read_number(&volume, &loaded, block), number);
    }
}

#[test]
fn fsck_finds_a_trimmed_log_that_has_lost_its_head() {
    let (rig, inode) = subject();
    for _ in 0..2 {
        write_until(&rig, &inode, Counter::LogsCleaned);
    }
    let mut images = rig.machine.state().current.clone();
    images.0[0].write(rig.volume.place_of(inode.ino()).head(), &[0xa5; 8]);
    let machine = Machine::new(images);
    assert!(!try_repair(&machine, Consent::Anything).unwrap().is_empty());
    let repaired = machine.state().current.clone();
    assert!(logged(repaired, inode.ino()) == logged_now(&rig, &inode));
}

#[test]
fn an_older_volume_renews_no_log_until_its_upgrade() {
    let mut rig = Rig::new(SHAPE, 0);
    let mut superblock = Superblock::read::<Platform>(&rig.machine).unwrap();
    superblock.header.incompat &= !INCOMPAT_TRIMMED_LOGS;
    superblock.write::<Platform>(&rig.machine);
    rig.volume.halt();
    rig.volume = recover(&rig.machine, 1).unwrap().into();
    rig.volume.start_writing().unwrap();
    let inode = sparse_file(&mut rig, EXTENTS);
    write_until(&rig, &inode, Counter::LogsCleaned);
    assert_eq!(rig.volume.counter(Counter::LogSlices), 0);
    rig.volume.allow_trimmed_logs().unwrap();
    write_until(&rig, &inode, Counter::LogSlices);
}
