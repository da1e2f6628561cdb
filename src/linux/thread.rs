// SPDX-License-Identifier: GPL-2.0

//! Kernel threads.

use crate::{
    bindings,
    error::check_pointer,
    memory::{try_box, Box, Vec},
    sync::{wait_while, wake_address},
    text::Text,
};
use core::{
    fmt,
    sync::atomic::{
        AtomicU32,
        Ordering::{Acquire, Release},
    },
};
use kernel::{
    error::Result,
    ffi::{c_int, c_void},
};

const RUNNING: u32 = 0;
const RETURNED: u32 = 1;

/// What a new thread is handed. It owns this, and stores to `state` last.
struct Job<W> {
    work: W,
    state: *const AtomicU32,
}

/// A running thread. Dropping it waits for the thread to return.
///
/// # Invariants
///
/// It owns a reference to `task`, whose job points to `state`.
pub struct Thread {
    task: *mut bindings::task_struct,
    state: Box<AtomicU32>,
}

// SAFETY: Any thread may join it.
unsafe impl Send for Thread {}

/// Has a suspend wait for the calling thread, which must then stop for it: in an idle sleep, or in
/// [`pause_for_suspend`].
pub fn join_suspends() {
    // SAFETY: It only changes the current task's flags, and may sleep.
    unsafe { bindings::shim_set_freezable() };
}

/// Sleeps until the machine has resumed, if it is being suspended. No lock may be held.
pub fn pause_for_suspend() {
    // SAFETY: It only sleeps.
    unsafe { bindings::shim_try_to_freeze() };
}

impl Thread {
    /// Starts a thread that runs `work`.
    pub fn spawn(name: fmt::Arguments<'_>, work: impl FnOnce() + Send + 'static) -> Result<Self> {
        // SAFETY: `work` borrows nothing.
        unsafe { Self::spawn_borrowing(name, work) }
    }

    /// # Safety
    ///
    /// The result must be dropped, not leaked, before anything that `work` borrows goes away.
    unsafe fn spawn_borrowing<W: FnOnce() + Send>(
        name: fmt::Arguments<'_>,
        work: W,
    ) -> Result<Self> {
        let (name, state) = (Text::<32>::new(name), try_box(AtomicU32::new(RUNNING))?);
        let job = Box::into_raw(try_box(Job {
            work,
            state: &*state,
        })?);
        // SAFETY: The name is terminated, and the job suits `run`. Its state stays in its box
        // until `drop` has seen it change.
        let task =
            unsafe { bindings::shim_kthread_start(Some(run::<W>), job.cast(), name.as_ptr()) };
        // SAFETY: With no thread, the job is still ours.
        let task = check_pointer(task).inspect_err(|_| drop(unsafe { Box::from_raw(job) }))?;
        Ok(Self { task, state })
    }
}

/// # Safety
///
/// `job` must be a boxed `Job<W>`, which is given up, and whose state is live until it changes.
unsafe extern "C" fn run<W: FnOnce()>(job: *mut c_void) -> c_int {
    // SAFETY: As the caller promises.
    let Job { work, state } = Box::into_inner(unsafe { Box::from_raw(job.cast::<Job<W>>()) });
    work();
    // SAFETY: As the caller promises.
    unsafe { (*state).store(RETURNED, Release) };
    wake_address(state);
    0
}

impl Drop for Thread {
    fn drop(&mut self) {
        // Stopping it sooner would interrupt its work, or keep that from starting.
        while self.state.load(Acquire) == RUNNING {
            wait_while(&self.state, RUNNING);
        }
        // SAFETY: By the invariant the reference is ours. This waits for the exit, and puts it.
        unsafe { bindings::kthread_stop_put(self.task) };
    }
}

/// Calls `work` with each index below `count`, on as many threads as can be had, and waits.
pub fn in_parallel(name: &str, count: usize, work: &(impl Fn(usize) + Sync + ?Sized)) {
    let mut threads = Vec::default();
    for index in 1..count {
        // SAFETY: `threads` is dropped before this function returns.
        match unsafe {
            Thread::spawn_borrowing(format_args!("{name}/{index}"), move || work(index))
        } {
            Ok(thread) => threads.push(thread),
            Err(_) => work(index),
        }
    }
    if count > 0 {
        work(0);
    }
}
