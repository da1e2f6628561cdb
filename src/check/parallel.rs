// SPDX-License-Identifier: GPL-2.0

//! Sharing a pass out among the CPUs. What comes of it is gathered in order, so a report does not
//! depend on how many there are.

use std::{
    sync::{LazyLock, Mutex, PoisonError},
    thread,
};
use tpfs_engine::{seam::Host, Result};

/// The most items in one share.
const MAX_SHARE: usize = 1024;

/// Some shares take longer than others, so each thread has several between two gatherings.
const SHARES_PER_THREAD: usize = 16;

/// A slice that is no longer is not worth a thread.
const MIN_SORTED: usize = 1 << 13;

static THREADS: LazyLock<usize> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from));

/// Runs `work` on each of `shares`, and returns the outcomes in their order.
fn map<S: Send, T: Send>(host: &impl Host, shares: Vec<S>, work: impl Fn(S) -> T + Sync) -> Vec<T> {
    let threads = shares.len().min(*THREADS);
    if threads <= 1 {
        return shares.into_iter().map(work).collect();
    }
    let waiting = Mutex::new(shares.into_iter().enumerate());
    let done = Mutex::new(Vec::new());
    let next = || {
        waiting
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .next()
    };
    host.in_parallel(threads, &|_| {
        while let Some((index, share)) = next() {
            let outcome = (index, work(share));
            done.lock()
                .unwrap_or_else(PoisonError::into_inner)
                .push(outcome);
        }
    });
    let mut done = done.into_inner().unwrap_or_else(PoisonError::into_inner);
    done.sort_unstable_by_key(|outcome| outcome.0);
    done.into_iter().map(|outcome| outcome.1).collect()
}

/// Runs `work` on shares of `items`. The calling thread hands each outcome to `gather`, with the
/// number of items before its share.
pub(crate) fn for_shares<I: Sync, T: Send>(
    host: &impl Host,
    items: &[I],
    work: impl Fn(&[I]) -> Result<T> + Sync,
    mut gather: impl FnMut(usize, T) -> Result,
) -> Result {
    let shares = *THREADS * SHARES_PER_THREAD;
    let (len, mut done) = (items.len().div_ceil(shares).clamp(1, MAX_SHARE), 0);
    for round in items.chunks(len * shares) {
        for outcome in map(host, round.chunks(len).collect(), &work) {
            gather(done, outcome?)?;
            done += len;
        }
    }
    Ok(())
}

/// Sorts in place: halves `items` by their medians until each thread has a part.
pub(crate) fn sort_by_key<T: Send, K: Ord>(
    host: &impl Host,
    items: &mut [T],
    key: impl Fn(&T) -> K + Sync,
) {
    let mut parts = vec![items];
    while parts.len() < *THREADS && parts[0].len() > MIN_SORTED {
        let halves = map(host, parts, |part| {
            let (lower, _median, upper) = part.select_nth_unstable_by_key(part.len() / 2, &key);
            [lower, upper]
        });
        parts = halves.into_iter().flatten().collect();
    }
    map(host, parts, |part| part.sort_unstable_by_key(&key));
}
