// SPDX-License-Identifier: GPL-2.0

//! Locks and waiting.

use super::{
    bindings,
    errno::{check, Result},
    memory::try_box,
};
use core::{
    cell::UnsafeCell,
    ops::{Deref, DerefMut},
    sync::atomic::{
        AtomicBool, AtomicU32,
        Ordering::{Acquire, Release},
    },
    time::Duration,
};
use kernel::str::CStrExt as _;
use kernel::{
    alloc::KBox,
    ffi::CStr,
    types::{NotThreadSafe, Opaque},
};
use tpfs_engine::seam::{Lock, LockClass};

/// A mutex that, unlike the `kernel` crate's, may be moved while nobody holds it.
///
/// An idle `struct mutex` points to itself only for debugging, which the locking shim allows for.
pub(crate) struct Mutex<T> {
    raw: UnsafeCell<bindings::mutex>,
    value: UnsafeCell<T>,
}

// SAFETY: The mutex gives the value to one thread at a time.
unsafe impl<T: Send> Sync for Mutex<T> {}
// SAFETY: An idle mutex belongs to no thread.
unsafe impl<T: Send> Send for Mutex<T> {}

/// Holds a [`Mutex`], which the same thread must unlock.
pub(crate) struct MutexGuard<'a, T>(&'a Mutex<T>, NotThreadSafe);

/// The lockdep class of the lock that serialises changes to a volume's disks. It is outermost.
const ADMIN_CLASS: u32 = 15;

impl<T> Mutex<T> {
    #[inline]
    fn with_class(value: T, name: &'static CStr, class: u32) -> Self {
        let mut raw = bindings::mutex::default();
        // SAFETY: `raw` is ours to initialise, and `name` is static.
        unsafe { bindings::tpfs_mutex_init(&mut raw, name.as_char_ptr(), class) };
        Self {
            raw: UnsafeCell::new(raw),
            value: UnsafeCell::new(value),
        }
    }

    /// A mutex that is taken before any of the engine's.
    pub(crate) fn outermost(value: T) -> Self {
        Self::with_class(value, c"tpfs admin", ADMIN_CLASS)
    }
}

impl<T> Lock<T> for Mutex<T> {
    type Guard<'a>
        = MutexGuard<'a, T>
    where
        T: 'a;

    #[inline]
    fn new(value: T, class: LockClass) -> Self {
        let name = match class {
            LockClass::Superblock => c"tpfs superblock",
            LockClass::Meta => c"tpfs meta",
            LockClass::LogChain => c"tpfs log chain",
            LockClass::Transaction => c"tpfs transaction",
            LockClass::ExtentTree => c"tpfs extent tree",
            LockClass::ExtentLeaf => c"tpfs extent leaf",
            LockClass::Journal => c"tpfs journal",
            LockClass::InodePool => c"tpfs inode pool",
            LockClass::BlockPool => c"tpfs block pool",
            LockClass::Innermost => c"tpfs innermost",
        };
        Self::with_class(value, name, class as u32)
    }

    #[inline]
    fn lock_nested(&self, depth: u32) -> MutexGuard<'_, T> {
        // SAFETY: It was initialised, and the guard's borrow keeps it in place while it is held.
        unsafe { bindings::tpfs_mutex_lock(self.raw.get(), depth) };
        MutexGuard(self, NotThreadSafe)
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: The guard holds the mutex.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: The guard holds the mutex, and is borrowed exclusively.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for MutexGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: This thread holds the mutex.
        unsafe { bindings::mutex_unlock(self.0.raw.get()) };
    }
}

/// Lets optional work in while it is open. Closing it waits for the work that is inside.
pub(crate) struct Gate {
    semaphore: KBox<Opaque<bindings::percpu_rw_semaphore>>,
    closed: AtomicBool,
}

// SAFETY: The semaphore is made to be shared, and belongs to no thread.
unsafe impl Sync for Gate {}

impl Gate {
    /// An open gate.
    pub(crate) fn new() -> Result<Self> {
        let semaphore = try_box(Opaque::zeroed())?;
        // SAFETY: The box keeps the semaphore in place until it is freed.
        check(unsafe { bindings::tpfs_percpu_init_rwsem(semaphore.get()) })?;
        Ok(Self {
            semaphore,
            closed: AtomicBool::new(false),
        })
    }

    /// Runs `work`, telling it whether it is inside. It never waits to get in.
    pub(crate) fn pass<T>(&self, work: impl FnOnce(bool) -> T) -> T {
        // SAFETY: The semaphore is initialised.
        let held = unsafe { bindings::tpfs_percpu_down_read_trylock(self.semaphore.get()) };
        let outcome = work(held && !self.closed.load(Acquire));
        if held {
            // SAFETY: This thread took it above.
            unsafe { bindings::tpfs_percpu_up_read(self.semaphore.get()) };
        }
        outcome
    }

    pub(crate) fn close(&self) {
        self.closed.store(true, Release);
        // SAFETY: The semaphore is initialised, and is released by the thread that takes it.
        unsafe {
            bindings::percpu_down_write(self.semaphore.get());
            bindings::percpu_up_write(self.semaphore.get());
        }
    }

    pub(crate) fn open(&self) {
        self.closed.store(false, Release);
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        // SAFETY: It is initialised, and nobody borrows the gate.
        unsafe { bindings::percpu_free_rwsem(self.semaphore.get()) };
    }
}

/// Sleeps while `word` holds `value`.
pub(crate) fn wait_while(word: &AtomicU32, value: u32) {
    // SAFETY: The shim only reads the word, atomically.
    unsafe { bindings::tpfs_wait_while(word.as_ptr(), value) };
}

/// How a wait with a time limit counts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sleep {
    /// A program is held up, and a fatal signal ends the wait.
    Killable,
    /// A thread has nothing to do.
    Idle,
}

/// Sleeps while `word` holds `value`, for about `limit` at most. May return early.
pub(crate) fn wait_while_for(word: &AtomicU32, value: u32, limit: Duration, sleep: Sleep) {
    let nanoseconds = limit.as_secs() * 1_000_000_000 + u64::from(limit.subsec_nanos());
    let killable = sleep == Sleep::Killable;
    // SAFETY: The shim only reads the word, atomically.
    unsafe { bindings::tpfs_wait_while_timeout(word.as_ptr(), value, nanoseconds, killable) };
}

/// Wakes all who wait on `word`. Only its address is used, so it may already be freed.
pub(crate) fn wake(word: *const AtomicU32) {
    // SAFETY: The address is hashed and compared, never followed.
    unsafe { bindings::tpfs_wake(word.cast_mut().cast()) };
}
