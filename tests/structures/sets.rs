// SPDX-License-Identifier: GPL-2.0

//! The ordered map and the set of free blocks, against simple models.

use crate::{
    collections::OrderedMap,
    format::HUGE_BLOCKS,
    free::{Fit, FreeSet},
    runtime::Scheduled,
};
use fastrand::Rng;
use std::collections::BTreeMap;

#[test]
fn the_ordered_map_agrees_with_a_btree() {
    let (mut map, mut model) = (
        OrderedMap::<Scheduled, u32, u32>::default(),
        BTreeMap::new(),
    );
    let mut rng = Rng::with_seed(0);
    for round in 0..200_000 {
        let (key, growing) = (rng.u32(..2000), round / 20_000 % 2 == 0);
        let before = model
            .range(..=key)
            .next_back()
            .map(|(&key, &value)| (key, value));
        let after = model
            .range(key + 1..)
            .next()
            .map(|(&key, &value)| (key, value));
        assert_eq!(map.neighbours(key), (before.as_ref(), after.as_ref()));
        assert_eq!(map.get(key), model.get(&key));
        assert!(map
            .iter_from(key)
            .map(|it| &it.0)
            .take(3)
            .eq(model.range(key..).map(|it| it.0).take(3)));

        let neighbour = if rng.bool() || model.contains_key(&key) {
            before
        } else {
            after
        };
        match (rng.u8(..16), neighbour) {
            (0..3, Some((old, _))) => {
                map.replace(old, key, round);
                model.remove(&old);
                model.insert(key, round);
            }
            (3, _) => assert_eq!(map.pop_first(), model.pop_first()),
            (choice, _) if (choice < 6) != growing => {
                assert_eq!(map.insert(key, round), model.insert(key, round))
            }
            _ => assert_eq!(map.remove(key), model.remove(&key)),
        }
        assert_eq!(map.len(), model.len());
    }
    assert!(map.iter().copied().eq(model));
}

#[test]
fn the_free_set_agrees_with_a_bitmap_and_keeps_huge_runs_whole() {
    const BLOCKS: u64 = 6 * HUGE_BLOCKS;
    let (mut set, mut is_free) = (
        FreeSet::<Scheduled>::default(),
        vec![false; BLOCKS as usize],
    );
    let (mut rng, mut huge) = (Rng::with_seed(0), 0);
    for round in 0..30_000 {
        let longest = if rng.u8(..32) == 0 {
            3 * HUGE_BLOCKS
        } else {
            8
        };
        let start = rng.u64(..BLOCKS);
        let blocks = start..BLOCKS.min(start + rng.u64(1..longest));
        let (want, model) = (
            blocks.end - start,
            &mut is_free[start as usize..blocks.end as usize],
        );
        let taken = match rng.u8(..8) {
            0 => set
                .take_at(start, want)
                .inspect(|taken| assert_eq!(taken.start, start)),
            1 => {
                let fit = [Fit::Page, Fit::Compact, Fit::Stream][rng.usize(..3)];
                let taken = set.take(want, fit).or_else(|| set.take(want, Fit::Scrap));
                assert_eq!(taken.is_some(), is_free.contains(&true));
                taken
            }
            2 => {
                let taken = set.take(want, Fit::Huge);
                let whole = is_free
                    .chunks(HUGE_BLOCKS as usize)
                    .position(|run| !run.contains(&false));
                assert_eq!(
                    taken.as_ref().map(|it| it.start),
                    whole.map(|it| it as u64 * HUGE_BLOCKS)
                );
                huge += usize::from(taken.is_some());
                taken
            }
            _ => {
                assert_eq!(set.give(blocks.clone()), !model.contains(&true));
                if model.contains(&true) {
                    let missing = blocks.zip(&*model).filter(|(_, &free)| !free);
                    missing.for_each(|(block, _)| assert!(set.give(block..block + 1)));
                }
                model.fill(true);
                None
            }
        };
        let taken = taken.unwrap_or_default();
        assert!(taken.end - taken.start <= want);
        taken.for_each(|block| assert!(std::mem::take(&mut is_free[block as usize])));
        if round % 64 == 0 {
            let mut listed = Vec::from_iter(set.iter().flatten());
            listed.sort_unstable();
            assert_eq!(
                listed,
                Vec::from_iter((0..BLOCKS).filter(|&it| is_free[it as usize]))
            );
        }
    }
    assert!(huge > 100);
}
