// SPDX-License-Identifier: GPL-2.0

//! The reservation of log slots.

use crate::{
    format::{BLOCK_SIZE, SLOT_SIZE},
    in_many_schedules, on_threads,
    tail::Tail,
};
use shuttle::sync::Mutex;
use std::sync::Arc;

/// The slots at the end of each page that these logs use, so that pages fill often.
const ROOM: u64 = 5;

fn tail_of(page: u64) -> Tail {
    Tail::new((page + 1) * BLOCK_SIZE - ROOM * SLOT_SIZE, ROOM)
}

/// Reserves as the log does. Every other attempt to add a page finds PM full.
fn reserve(tail: &Tail, attempts: &Mutex<u64>, slots: u64) -> Option<u64> {
    tail.reserve(slots).or_else(|| {
        let mut attempts = attempts.lock().unwrap();
        tail.reserve(slots).or_else(|| {
            *attempts += 1;
            if *attempts % 2 == 1 {
                tail.forget_overshoot();
                return None;
            }
            let next = tail_of(*attempts);
            let offset = next.reserve(slots);
            tail.copy_from(&next);
            offset
        })
    })
}

#[test]
fn reservations_are_disjoint_ordered_and_within_pages() {
    in_many_schedules(|| {
        let log = Arc::new((tail_of(0), Mutex::new(0)));
        let reserved = on_threads(3, move |thread| {
            let sizes = (0..4).map(|round| 1 + (thread + round) % 3);
            let reserve =
                |slots| reserve(&log.0, &log.1, slots).map(|at| (at, at + slots * SLOT_SIZE));
            let ours: Vec<_> = sizes.filter_map(reserve).collect();
            assert!(ours.is_sorted(), "a later record would replay first");
            ours
        });
        let mut all = reserved.concat();
        all.sort_unstable();
        assert!(all.len() >= 6 && all.windows(2).all(|pair| pair[0].1 <= pair[1].0));
        for (start, end) in all {
            let page_end = start.next_multiple_of(BLOCK_SIZE);
            assert!(page_end - ROOM * SLOT_SIZE <= start && end <= page_end);
        }
    });
}
