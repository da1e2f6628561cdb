// SPDX-License-Identifier: GPL-2.0

//! Which data rises, on the simulated clock and with the default tunables.

use super::BLOCK;
use crate::{
    op::{How::*, Op::*},
    rig::{Rig, Shape},
};
use fastrand::Rng;
use std::ops::Range;
use tpfs_engine::{Counter, Tunable};

const PM: u64 = 1024;
const FILE: u64 = 8 * PM;

/// A file `a` of eight times PM on `tier`.
fn with_file(disks: &'static [(u64, u8)], tier: u8) -> Rig {
    let shape = Shape {
        pm: PM,
        journal: 32,
        disks,
    };
    let mut rig = Rig::new(shape, 0);
    rig.run(&[Create("a"), Pin("a", Some(tier))]);
    rig.run(&[Append("a", FILE * BLOCK, Plain), Fsync("a"), Pin("a", None)]);
    rig.run(&[Reclaim]);
    rig
}

fn on_one_disk() -> Rig {
    with_file(&[(FILE + 2 * PM, 1)], 1)
}

/// The place of the block with this rank. Neighbours in rank are far apart.
fn scattered(rank: u64) -> u64 {
    tpfs_engine::format::mix(rank) % FILE
}

impl Rig {
    /// Reads `len` blocks directly at each of `places`, a thousand times a second. Returns the
    /// percentage that PM served.
    fn read_directly(&mut self, places: impl Iterator<Item = u64>, len: u64) -> u64 {
        let (inode, mut buffer) = (self.inode("a").unwrap(), vec![0; (len * BLOCK) as usize]);
        let mut total = 0;
        let from_pm = self.counted(Counter::ReadPmBytes, |rig| {
            for (index, block) in places.enumerate() {
                let sink = &mut &mut buffer[..];
                let read = rig
                    .volume
                    .read(&inode, block * BLOCK, len * BLOCK, true, sink);
                total += read.unwrap();
                if index % 1000 == 0 {
                    rig.run(&[Background(1)]);
                }
            }
        });
        from_pm * 100 / total
    }

    /// Makes `count` reads of the blocks with these `ranks`, at random.
    fn read_ranks(&mut self, ranks: Range<u64>, count: usize) -> u64 {
        let mut rng = Rng::with_seed(self.volume.counter(Counter::ReadDiskBytes));
        self.read_directly((0..count).map(|_| scattered(rng.u64(ranks.clone()))), 1)
    }

    fn scan(&mut self, len: u64) {
        self.read_directly((0..FILE).step_by(len as usize), len);
    }
}

#[test]
fn scattered_hot_blocks_rise_in_a_file_that_is_written_and_no_scan_displaces_them() {
    let mut rig = on_one_disk();
    let (hot, mut rng) = (0..PM / 2, Rng::with_seed(0));
    // PM is full of something else to begin with.
    rig.read_ranks(PM..4 * PM, 3000);
    for _ in 0..20 {
        rig.read_ranks(hot.clone(), 500);
        rig.read_ranks(PM..FILE, 50);
        for _ in 0..50 {
            rig.run(&[Write(
                "a",
                scattered(rng.u64(hot.clone())) * BLOCK,
                100,
                Sync,
            )]);
        }
    }
    assert!(rig.read_ranks(hot.clone(), 2000) >= 95);
    rig.run(&[Checkpoint]);
    rig.read_ranks(hot.clone(), 4000);

    for len in [1, 256] {
        rig.scan(len);
        rig.run(&[Read("a", false), Reclaim, Background(1)]);
        assert!(rig.read_ranks(hot.clone(), 500) >= 98, "scans by {len}");
    }
    rig.verify();
}

#[test]
fn a_new_hot_set_displaces_the_old() {
    let mut rig = on_one_disk();
    for hot in [0..PM * 3 / 4, PM..PM * 7 / 4] {
        rig.read_ranks(hot.clone(), 30_000);
        assert!(rig.read_ranks(hot, 1000) >= 95);
    }
    assert!(rig.volume.counter(Counter::OverlaysDisplaced) > PM / 4);
}

#[test]
fn a_load_with_no_hot_set_makes_few_copies() {
    let mut rig = on_one_disk();
    let mut rng = Rng::with_seed(0);
    rig.read_directly((0..40_000).map(|_| rng.u64(..FILE)), 1);
    let displaced = rig.volume.counter(Counter::OverlaysDisplaced);
    assert!(displaced < 40_000 / 10, "{displaced}");
}

#[test]
fn a_hot_block_costs_its_disk_one_read_and_a_hot_region_less() {
    let mut rig = on_one_disk();
    let disk_reads = |rig: &mut Rig, load: &dyn Fn(&mut Rig) -> u64| {
        rig.machine.state().faults.disk_calls_left = Some(u64::MAX);
        load(rig);
        u64::MAX - rig.machine.state().faults.disk_calls_left.unwrap()
    };
    rig.read_ranks(0..1, 1);
    assert!(disk_reads(&mut rig, &|rig| rig.read_ranks(0..100, 2000)) <= 100);

    let region = |rig: &mut Rig| {
        let mut rng = Rng::with_seed(0);
        (0..40).for_each(|_| _ = rig.read_directly((0..50).map(|_| rng.u64(..512)), 1));
        0
    };
    assert!(disk_reads(&mut rig, &region) < 512 * 2 / 3);
}

#[test]
fn a_stream_rises_when_it_repeats() {
    let mut rig = on_one_disk();
    rig.read_ranks(0..1, 1);
    let mut pass = || rig.read_directly((0..PM / 2).step_by(32), 32);
    assert!(matches!([pass(), pass(), pass()], [0, 0, 90..=100]));
}

#[test]
fn only_what_the_page_cache_loses_is_copied() {
    let mut rig = on_one_disk();
    rig.tune(Tunable::DataflowSeconds, "3600");
    rig.read_ranks(0..1, 1);
    rig.run(&[Create("b"), Append("b", 256 * BLOCK, Sync), Migrate("b", 1)]);
    rig.inode("b").unwrap().cache().spare();
    rig.run(&[Read("b", false), Background(1)].repeat(10));
    assert_eq!(rig.overlaid("b"), 0);

    let read_afresh = [Reclaim, Read("b", false), Background(1)];
    rig.run(&read_afresh.repeat(3));
    assert_eq!(
        rig.counted(Counter::OverlayMissBytes, |rig| rig.run(&read_afresh)),
        0
    );
}

#[test]
fn unused_data_leaves_pm_to_make_room_for_overlays() {
    let mut rig = on_one_disk();
    rig.run(&[
        Create("old"),
        Append("old", 400 * BLOCK, Sync),
        Background(60),
    ]);
    rig.read_ranks(0..PM / 4, 5000);
    assert_eq!(rig.tiers("old"), [0], "while there is room");
    rig.read_ranks(0..PM * 3 / 4, 30_000);
    assert!(!rig.tiers("old").contains(&0));
    assert!(rig.read_ranks(0..PM * 3 / 4, 1000) >= 95);
}

#[test]
fn hot_parts_rise_to_a_faster_disk_and_stay() {
    let mut rig = with_file(&[(4 * 512 + 256, 1), (2 * FILE, 2)], 2);
    rig.tune(Tunable::ReverseMigration, "off");
    let tier_of = |rig: &Rig, part: u64| {
        let extent = rig.volume.next_extent(&rig.inode("a").unwrap(), part * 512);
        extent.unwrap().unwrap().tier
    };
    rig.scan(256);
    rig.scan(1);
    assert_eq!(rig.volume.counter(Counter::RiseBlocks), 0);

    // More parts have their turn than the faster disk can hold.
    let mut rng = Rng::with_seed(0);
    for part in [3, 9, 1, 12, 6, 14] {
        for _ in 0..4 {
            rig.read_directly((0..20).map(|_| part * 512 + rng.u64(..512)), 1);
            rig.run(&[Background(5)]);
        }
        assert_eq!((tier_of(&rig, part), tier_of(&rig, 0)), (1, 2), "{part}");
    }
    assert_eq!(tier_of(&rig, 3), 2);
    assert!(rig.volume.counter(Counter::RiseBlocks) <= 7 * 512);
    rig.verify();
}

#[test]
fn a_rise_survives_every_crash_and_respects_a_pin() {
    let mut rig = crate::explore::fixture(0, None);
    let reads = [[Read("b", true); 8].as_slice(), &[Background(1)]].concat();
    rig.run(&[Tune(Tunable::ReverseMigration, "off"), Migrate("b", 2)]);
    rig.run(&[Pin("b", Some(2))]);
    rig.run(&reads.repeat(3));
    assert_eq!(rig.tiers("b"), [2]);
    rig.run(&[Pin("b", None)]);
    rig.run(&[Read("b", true); 8]);
    rig.crash_while(Counter::RiseBlocks, &[Background(1)]);
    assert_eq!(rig.tiers("b"), [1]);
}

/// With reads spread evenly, PM serves the share of the blocks that it can hold.
#[test]
fn the_forecast_tells_what_more_pm_would_serve() {
    assert_eq!(on_one_disk().volume.read_shares(), None);
    for (blocks, expected) in [(FILE, [11, 24, 49]), (3 * PM, [30, 64, 100])] {
        let (mut rig, mut rng) = (on_one_disk(), Rng::with_seed(0));
        rig.read_directly((0..100_000).map(|_| rng.u64(..blocks)), 1);
        let shares = rig.volume.read_shares().unwrap();
        let found = [shares.now, shares.doubled, shares.quadrupled].map(|it| it / 10_000);
        let is_near = |(found, expected): (&u64, u64)| found.abs_diff(expected) <= 7;
        assert!(found.iter().zip(expected).all(is_near), "{found:?}");
    }
}
