// SPDX-License-Identifier: GPL-2.0

//! The extent map: against an array, and under threads.

use crate::{
    format::{Addr, Extent, Run, State, MAX_FILE_BLOCKS},
    homes::Homes,
    in_many_schedules, on_threads,
    runtime::Scheduled,
};
use std::{ops::Range, sync::Arc};

type Map = Homes<Scheduled>;

fn extent(blocks: Range<u64>, addr: Option<u64>) -> Extent {
    addr.map_or(Extent::hole(blocks.clone()), |addr| {
        let run = Run {
            addr: Addr::pm(addr),
            len: blocks.end - blocks.start,
        };
        Extent::new(blocks.start, run, State::Written)
    })
}

fn addr_of(map: &Map, block: u64) -> Option<u64> {
    let extent = map.get(block).extent;
    assert!(extent.blocks().contains(&block));
    extent.has_data().then(|| extent.addr_of(block).bits())
}

#[test]
fn it_agrees_with_an_array() {
    const BLOCKS: u64 = 600;
    let mut config = shuttle::Config::new();
    config.max_steps = shuttle::MaxSteps::None;
    shuttle::Runner::new(
        shuttle::scheduler::RandomScheduler::new_from_seed(0, 1),
        config,
    )
    .run(|| {
        let (map, mut rng) = (Map::default(), fastrand::Rng::with_seed(0));
        let (mut model, mut most) = (vec![None; BLOCKS as usize], 0);
        for round in 0..4000 {
            let start = rng.u64(..BLOCKS);
            let longest = if rng.u8(..) == 0 { BLOCKS } else { 4 };
            let blocks = start..BLOCKS.min(start + rng.u64(1..longest));
            // Few different offsets, so that neighbours often merge.
            let addr = (rng.u8(..3) > 0).then(|| start + 1000 * rng.u64(1..4));

            let mut displaced = Vec::new();
            map.set(extent(blocks.clone(), addr).into(), |old| {
                displaced.extend(old.blocks().map(|block| old.addr_of(block).bits()));
            });
            let replace = |block: u64| {
                std::mem::replace(
                    &mut model[block as usize],
                    addr.map(|it| it + block - start),
                )
            };
            assert_eq!(displaced, Vec::from_iter(blocks.filter_map(replace)));
            if round % 64 == 0 {
                assert_eq!(
                    Vec::from_iter((0..BLOCKS).map(|block| addr_of(&map, block))),
                    model
                );
                assert_eq!(map.len(), map.range(0..MAX_FILE_BLOCKS).count() as u64);
                most = most.max(map.len());
            }
        }
        assert!(most > 100, "too few extents to need many leaves");
    });
}

/// One thread splits leaves and one empties them, while a third reads blocks that neither changes.
#[test]
fn readers_and_writers_find_their_blocks_while_leaves_split_and_retire() {
    let single = |block: u64| extent(block..block + 1, Some(1000 + 2 * block));
    in_many_schedules(move || {
        let map = Arc::new(Map::default());
        (0..18).for_each(|index| map.set(single(4 * index).into(), drop));
        let shared = map.clone();
        on_threads(3, move |thread| match thread {
            0 => [1, 2, 33]
                .into_iter()
                .for_each(|block| shared.set(single(block).into(), drop)),
            1 => {
                shared.set(single(80).into(), drop);
                shared.set(extent(34..90, None).into(), drop);
            }
            _ => {
                for block in [0, 28, 32, 31, 32] {
                    assert_eq!(
                        addr_of(&shared, block),
                        (block % 4 == 0).then_some(1000 + 2 * block)
                    );
                }
            }
        });
        let left = map.range(0..100).map(|entry| entry.extent.start);
        assert_eq!(
            Vec::from_iter(left),
            [0, 1, 2, 4, 8, 12, 16, 20, 24, 28, 32, 33]
        );
    });
}

/// Two writers outgrow the inode at once, while a third thread reads a block that neither changes.
#[test]
fn nothing_is_lost_when_the_map_leaves_the_inode() {
    in_many_schedules(|| {
        let map = Arc::new(Map::default());
        map.set(extent(0..9, Some(1000)).into(), drop);
        let shared = map.clone();
        on_threads(3, move |thread| {
            for block in [1 + thread, 6 + thread] {
                match thread {
                    2 => assert_eq!(addr_of(&shared, block), Some(1000 + block)),
                    _ => shared.set(extent(block..block + 1, Some(2 * block)).into(), drop),
                }
            }
        });
        let found = Vec::from_iter((0..9).filter_map(|block| addr_of(&map, block)));
        assert_eq!(found, [1000, 2, 4, 1003, 1004, 1005, 12, 14, 1008]);
    });
}
