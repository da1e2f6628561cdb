// SPDX-License-Identifier: GPL-2.0

//! Locks and waiting, beyond those of [`kernel::sync`].

use crate::{bindings, error::check};
use core::{
    sync::atomic::{
        AtomicBool, AtomicU32,
        Ordering::{Acquire, Release},
    },
    time::Duration,
};
use kernel::{
    prelude::*,
    sync::{Mutex, MutexGuard},
    types::Opaque,
};

/// Locks `mutex` while holding `depth` others of its class, which lockdep must be told.
#[inline]
pub fn lock_nested<T>(mutex: &Mutex<T>, depth: u32) -> MutexGuard<'_, T> {
    // SAFETY: A `Mutex` is `repr(C)` and starts with its `struct mutex`, which is initialised.
    // This thread holds it when the guard is made.
    unsafe {
        bindings::shim_mutex_lock_nested(core::ptr::from_ref(mutex).cast_mut().cast(), depth);
        MutexGuard::new(mutex, ())
    }
}

/// Stands, for lockdep, for a class of fair reader-writer locks that are not the kernel's own.
pub struct LockdepMap(#[cfg(CONFIG_DEBUG_LOCK_ALLOC)] Opaque<bindings::lockdep_map>);

// SAFETY: Only lockdep touches the map, and it is made to be shared.
unsafe impl Sync for LockdepMap {}

#[cfg_attr(not(CONFIG_DEBUG_LOCK_ALLOC), allow(unused_variables))]
impl LockdepMap {
    /// A map, for a static. Its address is its class.
    pub const fn new(name: &'static CStr) -> Self {
        Self(
            #[cfg(CONFIG_DEBUG_LOCK_ALLOC)]
            Opaque::new(bindings::lockdep_map {
                name: kernel::str::as_char_ptr_in_const_context(name),
                // SAFETY: The other fields are integers and raw pointers.
                ..unsafe { core::mem::zeroed() }
            }),
        )
    }

    /// Says that this thread is about to take such a lock, and may sleep for it.
    #[inline]
    pub fn acquire(&'static self, shared: bool) {
        #[cfg(CONFIG_DEBUG_LOCK_ALLOC)]
        // SAFETY: The map is initialised, and lives for ever.
        unsafe {
            bindings::shim_lock_map_acquire(self.0.get(), shared);
        }
    }

    /// Says that this thread has released the lock, or given up waiting for it.
    #[inline]
    pub fn release(&'static self) {
        #[cfg(CONFIG_DEBUG_LOCK_ALLOC)]
        // SAFETY: As above. Lockdep itself reports a release that has no acquisition.
        unsafe {
            bindings::shim_lock_map_release(self.0.get());
        }
    }
}

/// Lets optional work in while it is open. Closing it waits for the work that is inside.
#[pin_data(PinnedDrop)]
pub struct Gate {
    #[pin]
    semaphore: Opaque<bindings::percpu_rw_semaphore>,
    closed: AtomicBool,
}

// SAFETY: The semaphore is made to be shared, and belongs to no thread between calls.
unsafe impl Sync for Gate {}
// SAFETY: As above.
unsafe impl Send for Gate {}

impl Gate {
    /// An open gate.
    pub fn new() -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            semaphore <- Opaque::try_ffi_init(|place| {
                // SAFETY: The place is ours to fill, and is pinned.
                check(unsafe { bindings::shim_percpu_init_rwsem(place) })
            }),
            closed: AtomicBool::new(false),
        })
    }

    /// Runs `work`, telling it whether it is inside. It never waits to get in.
    pub fn pass<T>(&self, work: impl FnOnce(bool) -> T) -> T {
        // SAFETY: The semaphore is initialised.
        let held = unsafe { bindings::shim_percpu_down_read_trylock(self.semaphore.get()) };
        let outcome = work(held && !self.is_closed());
        if held {
            // SAFETY: This thread took it above.
            unsafe { bindings::shim_percpu_up_read(self.semaphore.get()) };
        }
        outcome
    }

    /// Whether it is closed, or closing.
    pub fn is_closed(&self) -> bool {
        self.closed.load(Acquire)
    }

    /// Keeps new work out, and waits for what is inside.
    pub fn close(&self) {
        self.closed.store(true, Release);
        // SAFETY: The semaphore is initialised, and is released by the thread that takes it.
        unsafe {
            bindings::percpu_down_write(self.semaphore.get());
            bindings::percpu_up_write(self.semaphore.get());
        }
    }

    /// Lets work in again.
    pub fn open(&self) {
        self.closed.store(false, Release);
    }
}

#[pinned_drop]
impl PinnedDrop for Gate {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: It is initialised, and nobody borrows the gate.
        unsafe { bindings::percpu_free_rwsem(self.semaphore.get()) };
    }
}

/// Sleeps while `word` holds `value`.
pub fn wait_while(word: &AtomicU32, value: u32) {
    // SAFETY: The shim only reads the word, atomically.
    unsafe { bindings::shim_wait_while(word.as_ptr(), value) };
}

/// Like [`wait_while`], but a fatal signal gives `EINTR`.
pub fn wait_while_killable(word: &AtomicU32, value: u32) -> Result {
    // SAFETY: The shim only reads the word, atomically.
    check(unsafe { bindings::shim_wait_while_killable(word.as_ptr(), value) })
}

/// How a wait with a time limit counts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sleep {
    /// A program is held up, and a fatal signal ends the wait.
    Killable,
    /// A thread has nothing to do and holds no lock, so a suspend need not wake it.
    Idle,
}

/// Sleeps while `word` holds `value`, for about `limit` at most. May return early.
pub fn wait_while_for(word: &AtomicU32, value: u32, limit: Duration, sleep: Sleep) {
    let nanoseconds = limit.as_nanos().min(i64::MAX as u128) as u64;
    let killable = sleep == Sleep::Killable;
    // SAFETY: The shim only reads the word, atomically.
    unsafe { bindings::shim_wait_while_timeout(word.as_ptr(), value, nanoseconds, killable) };
}

/// Wakes all who wait on `word`.
pub fn wake(word: &AtomicU32) {
    wake_address(word);
}

/// Like [`wake`], for a word that may already be freed.
pub(crate) fn wake_address(word: *const AtomicU32) {
    // SAFETY: The address is hashed and compared, never followed.
    unsafe { bindings::shim_wake(word.cast_mut().cast()) };
}
