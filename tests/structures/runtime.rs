// SPDX-License-Identifier: GPL-2.0

//! The seam's runtime, made of what shuttle can schedule.

use crate::{
    atomic::{AtomicU32, AtomicU8, SeqCst},
    format::Checksum,
    seam::{Lock, LockClass, Once, Runtime, Vector},
    Error, Result,
};
use shuttle::sync::{Condvar, Mutex, MutexGuard};
use std::sync::OnceLock;

pub(crate) struct Scheduled;

shuttle::lazy_static! {
    /// Everyone sleeps here. The mutex guards each sleeper's address and whether it was woken.
    static ref SLEEPERS: (Mutex<Vec<(usize, bool)>>, Condvar) = Default::default();
}

shuttle::thread_local! {
    /// Whether this thread has a fatal signal pending.
    pub(crate) static KILLED: std::cell::Cell<bool> = std::cell::Cell::new(false);
}

fn address(word: &AtomicU32) -> usize {
    std::ptr::from_ref(word).addr()
}

impl Checksum for Scheduled {
    fn crc32c(_: u32, _: &[u8]) -> u32 {
        unreachable!("nothing here has a checksum")
    }
}

impl Runtime for Scheduled {
    type Vec<T> = Vec<T>;
    type Mutex<T> = Mutex<T>;
    type Once<T> = Cell<T>;

    fn cpus() -> usize {
        1
    }

    fn cpu() -> usize {
        0
    }

    /// Never returns early, so that a lost wake-up is a deadlock.
    fn wait(word: &AtomicU32, value: u32) -> Result {
        if KILLED.with(|it| it.get()) {
            return Err(Error::Interrupted);
        }
        let mut sleepers = SLEEPERS.0.lock().unwrap();
        if word.load(SeqCst) == value {
            let ours = sleepers.len();
            sleepers.push((address(word), false));
            drop(
                SLEEPERS
                    .1
                    .wait_while(sleepers, |sleepers| !sleepers[ours].1),
            );
        }
        Ok(())
    }

    fn wake(word: &AtomicU32) {
        let mut sleepers = SLEEPERS.0.lock().unwrap();
        sleepers
            .iter_mut()
            .for_each(|(at, woken)| *woken |= *at == address(word));
        SLEEPERS.1.notify_all();
    }

    fn relax() {}
}

impl<T> Vector<T> for Vec<T> {
    fn try_reserve(&mut self, _: usize) -> Result {
        Ok(())
    }

    fn insert(&mut self, index: usize, item: T) {
        Vec::insert(self, index, item);
    }

    fn extend_with(&mut self, count: usize, make: impl FnMut(usize) -> T) {
        Extend::extend(self, (0..count).map(make));
    }

    fn remove(&mut self, index: usize) -> T {
        Vec::remove(self, index)
    }

    fn truncate(&mut self, len: usize) {
        Vec::truncate(self, len);
    }
}

impl<T> Lock<T> for Mutex<T> {
    type Guard<'a>
        = MutexGuard<'a, T>
    where
        T: 'a;

    fn new(value: T, _: LockClass) -> Self {
        Mutex::new(value)
    }

    fn lock_nested(&self, _: u32) -> MutexGuard<'_, T> {
        Mutex::lock(self).unwrap()
    }
}

/// Each use touches the atomic, where shuttle may switch threads.
pub(crate) struct Cell<T>(OnceLock<Box<T>>, AtomicU8);

impl<T> Default for Cell<T> {
    fn default() -> Self {
        Self(OnceLock::new(), AtomicU8::new(0))
    }
}

impl<T> Once<T> for Cell<T> {
    fn get(&self) -> Option<&T> {
        self.1.load(SeqCst);
        self.0.get().map(Box::as_ref)
    }

    fn try_set(&self, value: T) -> Result<&T> {
        Ok(self.set(value))
    }

    fn set(&self, value: T) -> &T {
        self.1.load(SeqCst);
        self.0.get_or_init(|| Box::new(value))
    }
}
