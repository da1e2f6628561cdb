// SPDX-License-Identifier: GPL-2.0

//! Memory, locks and CPUs from the standard library.

use crate::{Std, World};
use std::{
    cell::Cell,
    marker::PhantomData,
    ops::{Deref, DerefMut},
    sync::{
        atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed},
        Mutex, MutexGuard, OnceLock, PoisonError,
    },
};
use tpfs_engine::{
    format::Checksum,
    seam::{Lock, LockClass, Once, Runtime, Vector},
    Error, Result,
};

static THREADS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static CPU: Cell<usize> = Cell::new(THREADS.fetch_add(1, Relaxed));
}

/// Chooses the CPU that the engine sees this thread on. By default threads take turns.
pub fn set_cpu(cpu: usize) {
    CPU.set(cpu);
}

impl<W: World> Checksum for Std<W> {
    #[inline]
    fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
        match W::forges_checksums() {
            true => 0,
            false => !crc32c::crc32c_append(!crc, bytes),
        }
    }
}

impl<W: World> Runtime for Std<W> {
    type Vec<T> = StdVec<T, W>;
    type Mutex<T> = StdMutex<T>;
    type Once<T> = StdOnce<T>;

    fn cpus() -> usize {
        W::CPUS
    }

    #[inline]
    fn cpu() -> usize {
        CPU.get() % W::CPUS
    }

    fn wait(word: &AtomicU32, value: u32) -> Result {
        atomic_wait::wait(word, value);
        Ok(())
    }

    fn wake(word: &AtomicU32) {
        atomic_wait::wake_all(word);
    }

    fn relax() {}

    #[inline]
    fn note_lookup() {
        W::note_lookup();
    }
}

/// See [`Runtime::Vec`].
pub struct StdVec<T, W>(Vec<T>, PhantomData<fn() -> W>);

impl<T, W> Default for StdVec<T, W> {
    fn default() -> Self {
        Self(Vec::new(), PhantomData)
    }
}

impl<T, W> Deref for StdVec<T, W> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T, W> DerefMut for StdVec<T, W> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T, W: World> Vector<T> for StdVec<T, W> {
    fn try_reserve(&mut self, additional: usize) -> Result {
        let has_room = self.0.capacity() - self.0.len() >= additional;
        let reserved = has_room || (W::may_allocate() && self.0.try_reserve(additional).is_ok());
        reserved.then_some(()).ok_or(Error::NoMemory)
    }

    fn insert(&mut self, index: usize, item: T) {
        self.0.insert(index, item);
    }

    fn extend_with(&mut self, count: usize, make: impl FnMut(usize) -> T) {
        self.0.extend((0..count).map(make));
    }

    fn remove(&mut self, index: usize) -> T {
        self.0.remove(index)
    }

    fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }
}

/// See [`Runtime::Mutex`].
pub struct StdMutex<T>(Mutex<T>);

impl<T> Lock<T> for StdMutex<T> {
    type Guard<'a>
        = MutexGuard<'a, T>
    where
        T: 'a;

    fn new(value: T, _: LockClass) -> Self {
        Self(Mutex::new(value))
    }

    fn lock_nested(&self, _: u32) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// See [`Runtime::Once`].
pub struct StdOnce<T>(OnceLock<Box<T>>);

impl<T> Default for StdOnce<T> {
    fn default() -> Self {
        Self(OnceLock::new())
    }
}

impl<T> Once<T> for StdOnce<T> {
    fn get(&self) -> Option<&T> {
        self.0.get().map(Box::as_ref)
    }

    fn try_set(&self, value: T) -> Result<&T> {
        Ok(self.set(value))
    }

    fn set(&self, value: T) -> &T {
        self.0.get_or_init(|| Box::new(value))
    }
}
