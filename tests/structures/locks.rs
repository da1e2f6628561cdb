// SPDX-License-Identifier: GPL-2.0

//! The range lock.

use crate::{
    in_many_schedules,
    lock::{Access, RangeLock, Sharing},
    on_threads,
    runtime::{Scheduled, KILLED},
};
use shuttle::{rand::Rng, thread};
use std::{
    ops::Range,
    sync::{
        atomic::{AtomicUsize, Ordering::Relaxed},
        Arc, Mutex,
    },
};

/// Neighbours, overlaps, ranges that cross rows of the table of words, and one that takes a row.
const RANGES: [Range<u64>; 6] = [0..1, 0..2, 1..2, 1..3, 63..65, 2..66];

/// The waits that have been given up.
static INTERRUPTED: AtomicUsize = AtomicUsize::new(0);

/// Has three threads lock ranges at random, some after a try. If `with_kills`, half of them give up
/// rather than wait. Says whether the file came to count as shared.
fn holders_never_conflict(sharing: Sharing, with_kills: bool) -> bool {
    let lock = Arc::new(RangeLock::<Scheduled>::default());
    let holders = Arc::new(Mutex::new(Vec::<(u64, Range<u64>, Access)>::new()));
    let shared = on_threads(3, move |thread| {
        for _ in 0..4 {
            let mut rng = shuttle::rand::thread_rng();
            let ours = RANGES[rng.gen_range(0..RANGES.len())].clone();
            let access = [Access::Shared, Access::Exclusive][rng.gen_range(0..2)];
            let is_killed = with_kills && rng.gen_bool(0.5);
            KILLED.with(|it| it.set(is_killed));
            let tried = rng
                .gen_bool(0.25)
                .then(|| lock.try_lock(ours.clone(), access));
            let locked = match tried {
                Some(Ok(guard)) => Ok(guard),
                _ => lock.lock(ours.clone(), access, || sharing),
            };
            let Ok(_guard) = locked else {
                assert!(is_killed);
                INTERRUPTED.fetch_add(1, Relaxed);
                continue;
            };
            for (_, theirs, their_access) in holders.lock().unwrap().iter() {
                let overlap = ours.start < theirs.end && theirs.start < ours.end;
                assert!(!overlap || [access, *their_access] == [Access::Shared; 2]);
            }
            holders.lock().unwrap().push((thread, ours, access));
            thread::yield_now();
            holders.lock().unwrap().retain(|holder| holder.0 != thread);
        }
        // This waits for ever if anyone has left something behind.
        KILLED.with(|it| it.set(false));
        drop(lock.lock(0..1000, Access::Exclusive, || sharing).unwrap());
        lock.is_shared()
    });
    shared.contains(&true)
}

#[test]
fn segment_words_exclude_and_wake() {
    static SHARED: AtomicUsize = AtomicUsize::new(0);
    in_many_schedules(|| {
        _ = SHARED.fetch_add(
            holders_never_conflict(Sharing::Atomic, false).into(),
            Relaxed,
        )
    });
    assert!(SHARED.load(Relaxed) > 500);
}

#[test]
fn intervals_exclude_and_wake() {
    static SHARED: AtomicUsize = AtomicUsize::new(0);
    in_many_schedules(|| {
        _ = SHARED.fetch_add(
            holders_never_conflict(Sharing::Interval, false).into(),
            Relaxed,
        )
    });
    assert!(SHARED.load(Relaxed) > 500);
}

#[test]
fn one_word_excludes_and_wakes() {
    in_many_schedules(|| assert!(!holders_never_conflict(Sharing::Inode, false)));
}

#[test]
fn a_killed_waiter_holds_nobody_up() {
    for sharing in [Sharing::Atomic, Sharing::Interval, Sharing::Inode] {
        in_many_schedules(move || _ = holders_never_conflict(sharing, true));
        assert!(INTERRUPTED.swap(0, Relaxed) > 500, "{sharing:?}");
    }
}
