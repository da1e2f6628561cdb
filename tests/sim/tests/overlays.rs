// SPDX-License-Identifier: GPL-2.0

//! A clean overlay is never read when it is stale, and costs nobody any PM.

use super::{numbered, Context, BLOCK, MIB};
use crate::{
    apply::direct::Reading,
    explore::fixture,
    observe::{contents, observe},
    op::{How::*, Op, Op::*},
    rig::{recover, Rig, Shape},
    workload::{catalogue, SCALED},
    world::{media, Inode, Machine, Platform, Site, Volume},
    Explorer,
};
use fastrand::Rng;
use std::{
    collections::BTreeSet,
    sync::{
        atomic::{AtomicBool, Ordering::Relaxed},
        Arc, Mutex,
    },
    thread,
};
use tpfs_check::{Checker, Consent, Problem};
use tpfs_engine::{
    format::{Checksum, SavedItem, SavedPageHeader, Superblock, SAVED_ITEM_SIZE, SECOND},
    Counter, Error, Tunable,
};

/// The fixture, with overlays for the three blocks of `b` that are not in the journal.
fn warm_fixture() -> Rig {
    let mut rig = fixture(0, None);
    rig.run(&[Warm("b")]);
    assert_eq!(rig.volume.overlay_blocks(), 3);
    rig
}

/// A file `a` of so many blocks on a disk, all with overlays, and an empty journal.
fn warm_file(shape: Shape, blocks: u64) -> Rig {
    let mut rig = Rig::new(shape, 0);
    rig.run(&SCALED);
    rig.run(&[Create("a"), Append("a", blocks * BLOCK, Plain)]);
    rig.run(&[Fsync("a"), Warm("a")]);
    assert_eq!(rig.overlaid("a"), blocks);
    rig
}

impl Rig {
    /// How many blocks of a file have overlays, clean or dirty.
    pub(super) fn overlaid(&self, path: &str) -> u64 {
        let inode = self.inode(path).unwrap();
        let bytes = self.volume.overlaid_bytes(&inode, 0..u64::MAX);
        bytes.unwrap().div_ceil(BLOCK)
    }

    /// Checks the contents now, and again once all that is pending has reached its home.
    fn verify_to_the_end(&mut self) {
        self.verify();
        self.run(&[Checkpoint, Reclaim]);
        self.verify();
    }

    /// The offset in PM and the contents of each overlay that the first saved page lists.
    fn saved_overlays(&self) -> Vec<(u64, SavedItem)> {
        let (offset, page) = self.saved_page();
        let items = page[SavedPageHeader::SIZE..].chunks(SAVED_ITEM_SIZE);
        let items = items.map(|it| SavedItem::decode(it.try_into().unwrap()).unwrap());
        let offsets = (offset + SavedPageHeader::SIZE as u64..).step_by(SAVED_ITEM_SIZE);
        let is_overlay = |(_, item): &(u64, SavedItem)| matches!(item, SavedItem::Overlay { .. });
        offsets.zip(items).filter(is_overlay).collect()
    }

    /// The offset and the used bytes of the first page of saved space.
    fn saved_page(&self) -> (u64, Vec<u8>) {
        let offset = self.volume.with_superblock(|it| it.header.saved_space) * BLOCK;
        let mut page = vec![0; BLOCK as usize];
        self.machine.state().current.0[0].read(offset, &mut page);
        let header = SavedPageHeader::decode(page.first_chunk().unwrap());
        page.truncate(SavedPageHeader::SIZE + header.items as usize * SAVED_ITEM_SIZE);
        (offset, page)
    }
}

#[test]
fn no_operation_leaves_a_stale_overlay() {
    let ops = catalogue();
    let pairs = ops.iter().flat_map(|&a| ops.iter().map(move |&b| [a, b]));
    let singles = ops.iter().map(|&op| [op, Warm("b")]);
    for pair in singles.chain(pairs.step_by(23)) {
        let _context = Context(format!("{pair:?}"));
        let mut rig = warm_fixture();
        rig.run(&pair);
        rig.verify_to_the_end();
        rig.run(&[Remount(true)]);
        rig.verify();
    }
}

/// A mover reads a disk with no lock held, so anything may come before it stores what it read.
#[test]
fn no_operation_lets_a_stale_copy_arrive() {
    for op in catalogue() {
        if matches!(op, Remount(_)) {
            continue;
        }
        let _context = Context(format!("{op:?}"));
        let mut rig = fixture(0, None);
        super::migrations::heat(&mut rig, "b");
        let (volume, machine) = (rig.volume.clone(), rig.machine.clone());
        let rig = Arc::new(Mutex::new(rig));
        let interrupted = rig.clone();
        machine.state().faults.after_read = Some(Box::new(move || {
            let rig = &mut *interrupted.lock().unwrap();
            rig.run(&[op, Checkpoint, Create("reuse")]);
            rig.run(&[Append("reuse", 8 * BLOCK, Plain), Fsync("reuse")]);
            rig.run(&[Append("reuse", 64 * BLOCK, Sync)]);
        }));
        volume.host().advance(SECOND);
        while volume.background_step() {}
        assert_eq!(Arc::strong_count(&rig), 1, "nothing was read");

        let rig = &mut *rig.lock().unwrap();
        rig.reap();
        rig.verify_to_the_end();
    }
}

/// Nor does a direct read hold a lock, between its disk and its end.
#[test]
fn no_operation_lets_a_direct_read_leave_a_stale_copy() {
    let ops = catalogue().into_iter();
    for op in ops.filter(|op| !matches!(op, Remount(_) | RemoveDisk(_))) {
        let _context = Context(format!("{op:?}"));
        let mut rig = fixture(0, None);
        rig.run(&[Read("b", true), Background(1)]);
        let (volume, inode) = (rig.volume.clone(), rig.inode("b").unwrap());
        let mut reading = Reading::begin(&volume, &inode, 2 * BLOCK, 2 * BLOCK).unwrap();
        assert!(reading.read.piece_to_keep().is_some());
        reading.transfer(&volume);
        rig.run(&[op, Write("b", 2 * BLOCK, 9, Sync), Checkpoint]);
        reading.end(&volume, &inode).unwrap();
        drop(inode);
        rig.reap();
        rig.verify_to_the_end();
    }
}

#[test]
fn blocks_that_are_freed_and_reused_lose_their_overlays() {
    let mut rig = warm_file(Shape::TINY, 400);
    let address = rig.addr("a", 0);
    rig.run(&[Remove("a")]);
    assert_eq!(rig.volume.overlay_blocks(), 0);
    rig.run(&[Create("b"), Append("b", 400 * BLOCK, Plain), Fsync("b")]);
    let reused = rig.addr("b", 0).block().abs_diff(address.block());
    assert!(reused < 400 && rig.overlaid("b") == 0);
    rig.verify();
}

#[test]
fn overlays_count_as_free_and_make_way_with_no_io() {
    let mut rig = Rig::new(Shape::TINY, 0);
    rig.run(&SCALED);
    rig.run(&[Create("a"), Append("a", 460 * BLOCK, Plain), Fsync("a")]);
    rig.run(&[Create("b"), Tune(Tunable::MinUtilization, "90")]);
    rig.tune(Tunable::TierUtilization, "95");
    let space = |rig: &Rig| (rig.volume.usage(), rig.used(0));
    let (before, disks) = (space(&rig), rig.machine.state().current.0[1..].to_vec());
    rig.run(&[Warm("a")]);
    assert_eq!(space(&rig), before);
    let free = rig.volume.device_usage().next().unwrap().total_blocks - rig.used(0);
    let overlays = rig.volume.overlay_blocks();
    assert!(overlays > free * 9 / 10, "{overlays} of {free}");

    rig.machine.record();
    rig.machine.state().faults.disk_calls_left = Some(0);
    rig.run(&[Append("b", 300 * BLOCK, Sync)]);
    assert_eq!(rig.machine.state().faults.disk_calls_left.take(), Some(0));
    assert_eq!(rig.machine.state().sites.len(), 2, "the fences of a write");
    assert_eq!(rig.tiers("b"), [0]);
    assert!(rig.volume.overlay_blocks() <= free - 300);
    rig.verify();
    for (old, new) in disks.iter().zip(&rig.machine.state().current.0[1..]) {
        assert_eq!(old.digest(), new.digest());
    }
}

#[test]
fn what_is_still_read_stays_in_pm_when_it_goes_to_a_disk() {
    let mut rig = warm_file(Shape::TINY, 8);
    rig.run(&[Write("a", BLOCK, 10, Sync), Checkpoint]);
    assert_eq!(rig.overlaid("a"), 8, "after a checkpoint");
    rig.run(&[Write("a", 0, 10, Sync), Migrate("a", 2)]);
    assert_eq!(rig.overlaid("a"), 7, "after a move between disks");
    rig.verify();

    for file in ["read", "unread"] {
        rig.run(&[Create(file), Append(file, 4 * BLOCK, Sync)]);
    }
    rig.run(&[Read("read", true), Tune(Tunable::MaxUtilization, "1")]);
    rig.crash_while(Counter::OverlaysKept, &[Background(5)]);
    assert_eq!((rig.tiers("read"), rig.tiers("unread")), (vec![1], vec![1]));
    assert_eq!(rig.volume.counter(Counter::OverlaysKept), 1 + 4);
}

/// Unmounts on another thread than the one that made the overlays.
pub(super) fn crash_unmount(dropped: Option<Site>) -> BTreeSet<Site> {
    let mut rig = fixture(0, dropped);
    rig.run(&[Warm("b"), Checkpoint]);
    rig.machine.take_crash_points();
    crate::world::switch_thread();
    rig.volume.stop_writing();
    let mut explorer = Explorer::new(2);
    for point in rig.machine.take_crash_points() {
        explorer.judge_point(&point, &[&rig.model], false);
    }
    let sites = rig.machine.state().sites.clone();
    sites
}

#[test]
fn overlays_outlast_an_unmount_and_not_a_crash() {
    crash_unmount(None);
    let mut rig = warm_file(Shape::TINY, 300);
    rig.run(&[Remount(true), Remount(true)]);
    let overlaid = rig.overlaid("a");
    assert!(overlaid >= 296, "only the list's own pages may cost any");
    let hits = rig.counted(Counter::OverlayHitBytes, |rig| rig.run(&[Warm("a")]));
    assert!(hits >= overlaid * BLOCK);

    let crashed = Machine::new(rig.machine.state().current.clone());
    assert_eq!(recover(&crashed, 0).unwrap().overlay_blocks(), 0);
}

#[test]
fn an_older_volume_saves_overlays_only_once_it_is_upgraded() {
    let mut rig = warm_file(Shape::TINY, 8);
    let mut superblock = Superblock::read::<Platform>(&rig.machine).unwrap();
    superblock.header.ro_compat = 0;
    superblock.write::<Platform>(&rig.machine);
    rig.volume = recover(&rig.machine, 0).unwrap().into();
    rig.volume.start_writing().unwrap();

    rig.run(&[Warm("a")]);
    assert_eq!(rig.overlaid("a"), 8);
    rig.run(&[Remount(true)]);
    assert_eq!(rig.overlaid("a"), 0);
    rig.volume.allow_saved_overlays().unwrap();
    rig.run(&[Warm("a"), Remount(true)]);
    assert!(rig.overlaid("a") >= 7);
}

#[test]
fn a_wrong_list_is_refused_by_mount_and_discarded_by_fsck() {
    for case in 0..4 {
        let rig = warm_file(Shape::TINY, 8);
        rig.volume.stop_writing();
        let saved = rig.saved_overlays();
        let (SavedItem::Overlay { block, home, .. }, (offset, mut forged)) = (saved[0].1, saved[1])
        else {
            unreachable!();
        };
        if let SavedItem::Overlay {
            block: its_block,
            home: its_home,
            ..
        } = &mut forged
        {
            match case {
                0 => *its_block = block,
                1 => *its_home = home,
                2 => *its_block = rig.volume.root() / 16,
                _ => *its_home = home.plus(1 << 20),
            }
        }
        rig.machine.state().current.0[0].write(offset, &forged.encode());
        let (page, bytes) = rig.saved_page();
        let seed = rig.volume.with_superblock(|it| it.header.salt) ^ (page / BLOCK);
        let checksum = Platform::crc32c(seed as u32, &bytes[4..]);
        rig.machine.state().current.0[0].write(page, &checksum.to_le_bytes());

        let superblock = Superblock::read::<Platform>(&rig.machine).unwrap();
        let mut volume = Volume::new(media(&rig.machine, 0), &superblock).unwrap();
        volume.recover().unwrap();
        assert_eq!(volume.host().take_reports().len(), 1, "case {case}");
        assert_eq!(volume.overlay_blocks(), 0);
        assert_eq!(rig.model.admits(&observe(&volume, None), false), Ok(()));

        let mut checker = Checker::new(media(&rig.machine, 0), &superblock).unwrap();
        let report = checker.check(&mut ()).unwrap();
        assert!(report.problems() == [Problem::SavedSpace], "case {case}");
        checker.repair(Consent::Lossless, &mut ()).unwrap();
        assert_eq!(recover(&rig.machine, 0).unwrap().overlay_blocks(), 0);
    }
}

#[test]
fn an_overlay_in_bad_pm_costs_nothing() {
    for is_unlisted in [false, true] {
        let mut rig = warm_file(Shape::TINY, 8);
        rig.volume.stop_writing();
        let SavedItem::Overlay { block, .. } = rig.saved_overlays()[3].1 else {
            unreachable!();
        };
        rig.volume.start_writing().unwrap();
        rig.machine.state().faults.bad_pm = block * BLOCK + 1024..block * BLOCK + 1536;
        rig.machine.state().faults.is_bad_pm_unlisted = is_unlisted;

        let inode = rig.inode("a").unwrap();
        let faults = (0..8).filter(|&block| {
            let sink = &mut &mut [0; BLOCK as usize][..];
            let read = rig.volume.read(&inode, block * BLOCK, BLOCK, true, sink);
            assert!(matches!(read, Ok(BLOCK) | Err(Error::Fault)), "{read:?}");
            read.is_err()
        });
        // The host tries a read again after that error.
        assert_eq!(faults.count(), usize::from(is_unlisted));
        rig.volume.host().take_reports();
        rig.run(&[Warm("a")]);
        rig.verify();
        assert_eq!(rig.overlaid("a"), 8);
        assert_eq!(rig.machine.state().faults.stores_to_bad_pm, 0);
    }
}

fn write_block(volume: &Volume, inode: &Inode, block: u64, byte: u8, sync: bool) {
    super::threads::write(
        volume,
        inode,
        Some(block * BLOCK),
        &[byte; BLOCK as usize],
        sync,
    );
}

/// Each thread knows what its own file holds. They compete for a PM that is too small.
#[test]
fn threads_never_read_a_stale_or_foreign_overlay() {
    const BLOCKS: u64 = 256;
    let shape = Shape {
        disks: &[(2048, 1), (2048, 2)],
        ..Shape::TINY
    };
    let mut rig = Rig::new(shape, 0);
    let files = [0, 1, 2].map(|index| numbered("f", index));
    for file in files {
        rig.run(&[Create(file), Append(file, MIB, Sync), Migrate(file, 2)]);
    }
    let (volume, done) = (&*rig.volume, &AtomicBool::new(false));
    let own = |seed: u64, inode: Arc<Inode>| {
        let (rng, mut found) = (&mut Rng::with_seed(seed), [0; BLOCK as usize]);
        let mut expected = contents(volume, &inode, false).unwrap();
        for round in 0.. {
            if round >= 5000 && volume.counter(Counter::OverlayHitBytes) > 2000 * BLOCK {
                break;
            }
            let block = rng.u64(..BLOCKS) >> rng.u32(..3);
            let (offset, byte) = (block * BLOCK, rng.u8(..));
            let expected = &mut expected[offset as usize..][..BLOCK as usize];
            match rng.u8(..100) {
                0..10 => {
                    write_block(volume, &inode, block, byte, rng.bool());
                    expected.fill(byte);
                }
                10 => {
                    volume
                        .punch_hole(&inode, offset..offset + BLOCK, 0)
                        .unwrap();
                    expected.fill(0);
                }
                11 => inode.cache().reclaim(volume, &inode),
                13 => {
                    inode
                        .cache()
                        .store(volume, &inode, offset, &[byte])
                        .unwrap();
                    expected[0] = byte;
                }
                14 => volume.fsync(&inode).unwrap(),
                12 if round % 8 == 0 => drop(volume.migrate(&inode, block, rng.u8(1..3))),
                choice => {
                    let (direct, sink) = (choice > 30, &mut &mut found[..]);
                    volume.read(&inode, offset, BLOCK, direct, sink).unwrap();
                    assert!(found == *expected, "block {block} in round {round}");
                }
            }
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                volume.host().advance(SECOND / 4);
                volume.background_step();
                thread::yield_now();
            }
        });
        let inodes = files.map(|file| rig.inode(file).unwrap());
        let start = |(seed, inode)| scope.spawn(move || own(seed, inode));
        let owners: Vec<_> = (0..).zip(inodes).map(start).collect();
        let failures = owners.into_iter().filter_map(|it| it.join().err()).count();
        done.store(true, Relaxed);
        assert_eq!(failures, 0);
    });
    rig.model = observe(volume, None);
    rig.audit();
}

#[test]
fn a_sequence_with_overlays_survives_every_crash() {
    let ops: [Op; 6] = [
        Warm("b"),
        Write("b", 5, 50, Sync),
        Checkpoint,
        Remount(true),
        Append("a", 8 * BLOCK, Sync),
        Write("b", 0, 3 * BLOCK, Direct),
    ];
    Explorer::new(2).crash(&mut fixture(0, None), &ops);
}
