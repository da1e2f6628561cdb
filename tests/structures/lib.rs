// SPDX-License-Identifier: GPL-2.0

//! The engine's locks and indexes, compiled from its own source files with shuttle's atomics.
//!
//! Those files reach the rest of the engine through `crate::`, so this crate stands in for it.
//! `layers` checks the structure of the source itself.

#![cfg(test)]
#![allow(dead_code, unused_imports, reason = "the rest of the engine is absent")]

mod disk_space;
mod extent_map;
mod layers;
mod locks;
mod runtime;
mod sets;
mod slots;

use tpfs_engine::{format, Error, Result};

#[path = "../../src/engine/collections/ordered.rs"]
mod collections;
#[path = "../../src/engine/store/space/free.rs"]
mod free;
#[path = "../../src/engine/lock/mod.rs"]
mod lock;
#[path = "../../src/engine/map/mod.rs"]
mod map;
#[path = "../../src/engine/store/space/placer.rs"]
mod placer;
#[path = "../../src/engine/store/space/runs.rs"]
mod runs;
#[path = "../../src/engine/seam/runtime.rs"]
mod seam;
#[path = "../../src/engine/log/tail.rs"]
mod tail;
#[path = "../../src/engine/vector.rs"]
mod vector;

mod atomic {
    pub(crate) use shuttle::sync::atomic::{
        fence, AtomicU32, AtomicU64, AtomicU8, AtomicUsize,
        Ordering::{Acquire, Relaxed, Release, SeqCst},
    };
    pub(crate) use std::hint::spin_loop;

    /// Waiters sleep at once, since that is where a wake-up can be lost.
    pub(crate) const SPINS: u32 = 1;

    #[derive(Default)]
    pub(crate) struct Padded<T>(pub(crate) T);
}

/// Runs `test` under many schedules: some random, and some with few preemptions.
fn in_many_schedules(test: impl Fn() + Copy + Send + Sync + 'static) {
    use shuttle::{
        scheduler::{PctScheduler, RandomScheduler},
        Config, Runner,
    };
    const SCHEDULES: usize = 1000;
    Runner::new(RandomScheduler::new_from_seed(0, SCHEDULES), Config::new()).run(test);
    Runner::new(PctScheduler::new_from_seed(0, 4, SCHEDULES), Config::new()).run(test);
}

/// Runs `work` on so many threads, each with its number, and returns what they do.
fn on_threads<T: Send + 'static>(
    count: u64,
    work: impl Fn(u64) -> T + Clone + Send + 'static,
) -> Vec<T> {
    let spawn = |thread| {
        let work = work.clone();
        shuttle::thread::spawn(move || work(thread))
    };
    let threads: Vec<_> = (0..count).map(spawn).collect();
    threads
        .into_iter()
        .map(|thread| thread.join().unwrap())
        .collect()
}
