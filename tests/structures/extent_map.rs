// SPDX-License-Identifier: GPL-2.0

//! The extent map: against an array, and under threads.

use crate::{
    format::{Addr, Device, DeviceSet, Extent, Run, State, MAX_FILE_BLOCKS},
    in_many_schedules,
    map::{Entry, ExtentTree, Filter},
    on_threads,
    runtime::Scheduled,
};
use std::{ops::Range, sync::Arc};

type Map = ExtentTree<Scheduled>;

const ALL: Range<u64> = 0..MAX_FILE_BLOCKS;

fn extent(blocks: Range<u64>, addr: Option<u64>) -> Extent {
    addr.map_or(Extent::hole(blocks.clone()), |addr| {
        let run = Run {
            addr: Addr::from_bits(addr),
            len: blocks.end - blocks.start,
        };
        Extent::new(blocks.start, run, State::Written)
    })
}

/// One block of PM that joins no neighbour.
fn single(block: u64) -> Entry {
    extent(block..block + 1, Some(1000 + 2 * block)).into()
}

fn device(index: usize) -> Device {
    Device::new(index).unwrap()
}

fn addr_of(map: &Map, block: u64) -> Option<u64> {
    let extent = map.get(block).extent;
    assert!(extent.blocks().contains(&block));
    extent.has_data().then(|| extent.addr_of(block).bits())
}

fn starts(entries: impl Iterator<Item = Entry>) -> Vec<u64> {
    entries.map(|entry| entry.extent.start).collect()
}

/// Runs a long `test` that has one thread.
fn alone(test: impl Fn() + Send + Sync + 'static) {
    let mut config = shuttle::Config::new();
    config.max_steps = shuttle::MaxSteps::None;
    let scheduler = shuttle::scheduler::RandomScheduler::new_from_seed(0, 1);
    shuttle::Runner::new(scheduler, config).run(test);
}

/// Holds each answer that needs no walk against a walk.
fn check_surveys(map: &Map, blocks: Range<u64>, rng: &mut fastrand::Rng) {
    let all = Vec::from_iter(map.range(ALL));
    assert_eq!(map.len(), all.len() as u64);
    let within = Vec::from_iter(map.range(blocks.clone()));
    assert_eq!(map.count(blocks.clone()), within.len() as u64);

    for is_data in [true, false] {
        let is_sought = |&block: &u64| map.get(block).extent.has_data() == is_data;
        assert_eq!(
            map.seek(blocks.clone(), is_data),
            blocks.clone().find(is_sought)
        );
    }

    let devices = DeviceSet(rng.u32(1..32));
    let filter = Filter::on(devices).up_to(rng.u32(..120));
    let admitted = within.into_iter().filter(|it| filter.admits(it));
    assert!(map.find(blocks, filter).eq(admitted));

    let there = || all.iter().filter(|it| Filter::on(devices).admits(it));
    let total: u64 = there().map(|it| it.extent.len).sum();
    let weight: u64 = there()
        .map(|it| it.extent.len * u64::from(it.warmth()))
        .sum();
    let share = map.share(devices);
    assert_eq!(
        share.map(|it| (it.blocks, u64::from(it.average))),
        weight.checked_div(total).map(|average| (total, average))
    );
    assert!(share.map(|it| it.newest) >= there().map(Entry::warmth).max());
}

#[test]
fn it_agrees_with_an_array() {
    const BLOCKS: u64 = 5000;
    alone(|| {
        let (map, mut rng) = (Map::default(), fastrand::Rng::with_seed(0));
        let (mut model, mut most) = (vec![None; BLOCKS as usize], 0);
        for round in 0..9000 {
            let start = rng.u64(..BLOCKS);
            let longest = match round % 3000 {
                2900.. => BLOCKS,
                _ if rng.u8(..) == 0 => 100,
                _ => 4,
            };
            let blocks = start..BLOCKS.min(start + rng.u64(1..longest));
            // Few different offsets, so that neighbours often merge.
            let addr = (rng.u8(..4) > 0).then(|| Addr::new(device(rng.usize(..5)), start).bits());
            let new = Extent {
                stamp: rng.u32(..100),
                ..extent(blocks.clone(), addr)
            };

            let mut displaced = Vec::new();
            map.set(new.into(), |old| {
                displaced.extend(old.blocks().map(|block| old.addr_of(block).bits()));
            });
            let replace = |block: u64| {
                std::mem::replace(
                    &mut model[block as usize],
                    addr.map(|it| it + block - start),
                )
            };
            assert_eq!(displaced, Vec::from_iter(blocks.filter_map(replace)));
            map.warm(rng.u64(..BLOCKS), rng.u32(..100));
            if round % 1000 == 500 {
                map.shift(start, start + 77);
                map.shift(start + 77, start);
            }
            if round % 150 == 0 || round % 3000 > 2990 {
                check_surveys(&map, start / 8..BLOCKS - start / 4, &mut rng);
            }
            if round % 1000 == 999 {
                assert!((0..BLOCKS).map(|it| addr_of(&map, it)).eq(model.clone()));
            }
            most = most.max(map.len());
        }
        assert!(most > 1200, "{most} extents need too few branches");
    });
}

/// What is left after most has gone takes no longer to walk than if it had always been alone.
#[test]
fn a_tall_tree_is_searched_by_its_summaries_and_shrinks() {
    const EXTENTS: u64 = 17_000;
    alone(|| {
        let map = Map::default();
        (0..EXTENTS).for_each(|block| map.set(single(block), drop));
        map.summarise();
        let on_disk = Filter::on(DeviceSet::of(device(1)));
        for block in [16_999, 9000, 5] {
            let addr = Addr::new(device(1), block).bits();
            map.set(extent(block..block + 1, Some(addr)).into(), drop);
            assert_eq!(starts(map.find(ALL, on_disk))[0], block);
        }
        assert_eq!(map.count(7..EXTENTS - 7), EXTENTS - 14);
        assert_eq!(map.seek(ALL, false), Some(EXTENTS));
        let unwritten = Extent {
            state: State::Unwritten,
            ..single(12_345).extent
        };
        map.set(unwritten.into(), drop);
        assert_eq!(map.seek(ALL, false), Some(12_345));
        assert!(map.take_visits() < 40);

        map.set(extent(1..EXTENTS - 1, None).into(), drop);
        assert_eq!(starts(map.range(ALL)), [0, EXTENTS - 1]);
        assert_eq!(map.take_visits(), 0);
    });
}

/// A map of so many single blocks, four apart, in leaves of about three.
fn spread_map(extents: u64) -> Arc<Map> {
    let map = Map::default();
    (0..extents).for_each(|index| map.set(single(4 * index), drop));
    map.spread(extents as usize / 3);
    Arc::new(map)
}

/// One thread splits leaves and one empties them, while a third reads blocks that neither changes.
#[test]
fn readers_and_writers_find_their_blocks_while_leaves_split_and_merge() {
    in_many_schedules(move || {
        let map = spread_map(12);
        let shared = map.clone();
        on_threads(3, move |thread| match thread {
            0 => {
                shared.set(single(33), drop);
                shared.spread(5);
            }
            1 => {
                shared.set(single(80), drop);
                shared.set(extent(34..90, None).into(), drop);
                shared.set(extent(9..24, None).into(), drop);
            }
            _ => {
                for block in [0, 28, 32, 31, 8] {
                    assert_eq!(
                        addr_of(&shared, block),
                        (block % 4 == 0).then_some(1000 + 2 * block)
                    );
                }
            }
        });
        assert_eq!(starts(map.range(0..100)), [0, 4, 8, 24, 28, 32, 33]);
        assert_eq!(map.len(), 7);
    });
}

/// Two writers bring extents to a disk, while one thread searches for such and one moves the
/// routes. A summary that any of them left out of date would hide one.
#[test]
fn a_search_finds_every_write_that_has_ended() {
    in_many_schedules(move || {
        let map = spread_map(12);
        let on_disk = Filter::on(DeviceSet::of(device(1)));
        assert_eq!(map.find(ALL, on_disk).count(), 0);
        let shared = map.clone();
        on_threads(4, move |thread| match thread {
            0 | 1 => {
                let block = 29 + 12 * thread;
                let addr = Addr::new(device(1), block).bits();
                shared.set(extent(block..block + 1, Some(addr)).into(), drop);
                assert!(starts(shared.find(ALL, on_disk)).contains(&block));
            }
            2 => assert!(shared.find(ALL, on_disk).count() <= 2),
            _ => shared.set(extent(9..24, None).into(), drop),
        });
        assert_eq!(starts(map.find(ALL, on_disk)), [29, 41]);
        assert_eq!(map.count(ALL), 11);
    });
}

/// Two writers outgrow the inode while the map gains its index, and a fourth thread reads blocks
/// that neither changes.
#[test]
fn nothing_is_lost_when_the_map_leaves_the_inode() {
    in_many_schedules(|| {
        let map = Arc::new(Map::default());
        map.set(extent(0..9, Some(1000)).into(), drop);
        let shared = map.clone();
        on_threads(4, move |thread| {
            for block in [1 + thread, 6 + thread] {
                match thread {
                    3 => shared.spread(2),
                    2 => assert_eq!(addr_of(&shared, block), Some(1000 + block)),
                    _ => shared.set(extent(block..block + 1, Some(2 * block)).into(), drop),
                }
            }
        });
        let found = Vec::from_iter((0..9).filter_map(|block| addr_of(&map, block)));
        assert_eq!(found, [1000, 2, 4, 1003, 1004, 1005, 12, 14, 1008]);
        assert_eq!(map.share(DeviceSet::of(Device::PM)).unwrap().blocks, 9);
    });
}
