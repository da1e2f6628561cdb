// SPDX-License-Identifier: GPL-2.0

//! Memory, locks and CPUs.

use super::Kernel;
use crate::errno::for_engine;
use core::{
    ops::{Deref, DerefMut},
    pin::Pin,
    sync::atomic::AtomicU32,
};
use kernel::{
    ffi::CStr,
    static_lock_class,
    sync::{LockClassKey, Mutex, MutexGuard},
};
use linux::{
    memory,
    sync::{self, LockdepMap},
    system,
};
use tpfs_engine::{
    format::Checksum,
    seam::{self, Lock, LockClass, RangeClass, Runtime, Vector},
    Error, Result,
};

impl Checksum for Kernel {
    #[inline]
    fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
        system::crc32c(crc, bytes)
    }
}

impl Runtime for Kernel {
    type Vec<T> = Vec<T>;
    type Mutex<T> = HeapMutex<T>;
    type Once<T> = Once<T>;

    #[inline]
    fn cpus() -> usize {
        system::possible_cpus() as usize
    }

    #[inline]
    fn cpu() -> usize {
        system::cpu() as usize
    }

    fn wait(word: &AtomicU32, value: u32) -> Result {
        sync::wait_while_killable(word, value).map_err(for_engine)
    }

    fn wake(word: &AtomicU32) {
        sync::wake(word);
    }

    fn relax() {
        system::relax();
    }

    #[inline]
    fn note_lock(class: RangeClass, shared: bool) {
        lockdep_map(class).acquire(shared);
    }

    #[inline]
    fn note_unlock(class: RangeClass) {
        lockdep_map(class).release();
    }
}

/// What stands, for lockdep, for all the locks of a class that the engine builds itself.
#[inline]
fn lockdep_map(class: RangeClass) -> &'static LockdepMap {
    static RESERVE: LockdepMap = LockdepMap::new(c"tpfs overwrite reserve");
    static SETTLE_BATCH: LockdepMap = LockdepMap::new(c"tpfs settle batch");
    static END_OF_FILE: LockdepMap = LockdepMap::new(c"tpfs end of file");
    static BLOCKS: LockdepMap = LockdepMap::new(c"tpfs blocks");
    match class {
        RangeClass::Reserve => &RESERVE,
        RangeClass::SettleBatch => &SETTLE_BATCH,
        RangeClass::EndOfFile => &END_OF_FILE,
        RangeClass::Blocks => &BLOCKS,
    }
}

/// A growable array.
pub(crate) struct Vec<T>(memory::Vec<T>);

impl<T> Default for Vec<T> {
    #[inline]
    fn default() -> Self {
        Self(memory::Vec::default())
    }
}

impl<T> Deref for Vec<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Vec<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T> Vector<T> for Vec<T> {
    #[inline]
    fn try_reserve(&mut self, additional: usize) -> Result {
        self.0.try_reserve(additional).map_err(|_| Error::NoMemory)
    }

    #[inline]
    fn insert(&mut self, index: usize, item: T) {
        self.0.insert(index, item);
    }

    #[inline]
    fn extend_with(&mut self, count: usize, make: impl FnMut(usize) -> T) {
        self.0.extend_with(count, make);
    }

    #[inline]
    fn remove(&mut self, index: usize) -> T {
        self.0.remove(index)
    }

    #[inline]
    fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }
}

/// A heap cell that is set at most once.
pub(crate) struct Once<T>(memory::Once<T>);

impl<T> Default for Once<T> {
    #[inline]
    fn default() -> Self {
        Self(memory::Once::default())
    }
}

impl<T> seam::Once<T> for Once<T> {
    #[inline]
    fn get(&self) -> Option<&T> {
        self.0.get()
    }

    fn try_set(&self, value: T) -> Result<&T> {
        self.0.try_set(value).map_err(|_| Error::NoMemory)
    }

    fn set(&self, value: T) -> &T {
        self.0.set(value)
    }
}

/// A mutex that lies on the heap, because the engine moves its locks and the kernel's are pinned.
pub(crate) struct HeapMutex<T>(Pin<memory::Box<Mutex<Movable<T>>>>);

/// A value that needs no pinning, though its mutex does.
struct Movable<T>(T);

impl<T> Unpin for Movable<T> {}

/// Holds a [`HeapMutex`].
pub(crate) struct Guard<'a, T>(MutexGuard<'a, Movable<T>>);

/// The name and the key of a class, for lockdep.
fn lockdep_class(class: LockClass) -> (&'static CStr, Pin<&'static LockClassKey>) {
    match class {
        LockClass::Superblock => (c"tpfs superblock", static_lock_class!()),
        LockClass::Meta => (c"tpfs meta", static_lock_class!()),
        LockClass::LogChain => (c"tpfs log chain", static_lock_class!()),
        LockClass::Guests => (c"tpfs guests", static_lock_class!()),
        LockClass::Transaction => (c"tpfs transaction", static_lock_class!()),
        LockClass::ExtentTree => (c"tpfs extent tree", static_lock_class!()),
        LockClass::ExtentLeaf => (c"tpfs extent leaf", static_lock_class!()),
        LockClass::Holds => (c"tpfs holds", static_lock_class!()),
        LockClass::Journal => (c"tpfs journal", static_lock_class!()),
        LockClass::InodePool => (c"tpfs inode pool", static_lock_class!()),
        LockClass::Label => (c"tpfs label", static_lock_class!()),
        LockClass::BlockPool => (c"tpfs block pool", static_lock_class!()),
        LockClass::Flush => (c"tpfs flush", static_lock_class!()),
        LockClass::Innermost => (c"tpfs innermost", static_lock_class!()),
    }
}

impl<T> Lock<T> for HeapMutex<T> {
    type Guard<'a>
        = Guard<'a, T>
    where
        T: 'a;

    #[inline]
    fn new(value: T, class: LockClass) -> Self {
        let (name, key) = lockdep_class(class);
        Self(memory::pinned(Mutex::new(Movable(value), name, key)))
    }

    #[inline]
    fn lock_nested(&self, depth: u32) -> Guard<'_, T> {
        Guard(sync::lock_nested(&self.0, depth))
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0 .0
    }
}

impl<T> DerefMut for Guard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0 .0
    }
}
