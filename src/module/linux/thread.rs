// SPDX-License-Identifier: GPL-2.0

//! Kernel threads.

use super::{
    bindings,
    errno::{check_pointer, Result},
    memory::try_box,
    sync::{wait_while, wait_while_for, wake, Sleep},
    text::Text,
};
use core::{
    fmt,
    sync::atomic::{
        AtomicU32,
        Ordering::{Acquire, Release},
    },
    time::Duration,
};
use kernel::str::CStrExt as _;
use kernel::{
    alloc::KBox,
    ffi::{c_int, c_void},
};

const RUNNING: u32 = 0;
const RETURNED: u32 = 1;
const JOINED: u32 = 2;

/// What a thread does.
pub(crate) trait Work: Sync {
    fn run(&self);
}

impl<F: Fn() + Sync> Work for F {
    fn run(&self) {
        self();
    }
}

struct Shared<F> {
    work: F,
    state: AtomicU32,
}

/// A thread that runs `F` once. Dropping it waits for that to return.
pub(crate) struct Thread<F: Work> {
    task: *mut bindings::task_struct,
    shared: KBox<Shared<F>>,
}

// SAFETY: Any thread may join it.
unsafe impl<F: Work + Send> Send for Thread<F> {}

/// Tells one task from all others that are running.
pub(crate) fn current_id() -> usize {
    // SAFETY: It only reads a per-CPU variable.
    unsafe { bindings::tpfs_current() as usize }
}

impl<F: Work> Thread<F> {
    /// Starts a thread.
    ///
    /// # Safety
    ///
    /// The result must be dropped, not leaked, before anything that `work` borrows goes away.
    pub(crate) unsafe fn spawn(name: fmt::Arguments<'_>, work: F) -> Result<Self> {
        let shared = try_box(Shared {
            work,
            state: AtomicU32::new(RUNNING),
        })?;
        let (name, data) = (
            Text::<32>::new(name),
            (&raw const *shared).cast_mut().cast(),
        );
        // SAFETY: `data` suits `run`, and stays in its box until `drop` has stopped the thread.
        let task = check_pointer(unsafe {
            bindings::kthread_create_on_node(
                Some(Self::run),
                data,
                -1,
                c"%s".as_char_ptr(),
                name.as_ptr(),
            )
        })?;
        // SAFETY: The task is new, and does not exit until it is told to.
        unsafe { bindings::wake_up_process(task) };
        Ok(Self { task, shared })
    }

    /// # Safety
    ///
    /// `data` must point to a `Shared<F>` that outlives the thread.
    unsafe extern "C" fn run(data: *mut c_void) -> c_int {
        // SAFETY: As the caller promises.
        let shared = unsafe { &*data.cast::<Shared<F>>() };
        shared.work.run();
        shared.state.store(RETURNED, Release);
        wake(&shared.state);
        // `kthread_stop` needs the task to be still there.
        // SAFETY: This is a kernel thread.
        while !unsafe { bindings::kthread_should_stop() } {
            wait_while_for(
                &shared.state,
                RETURNED,
                Duration::from_secs(3600),
                Sleep::Idle,
            );
            super::system::relax();
        }
        0
    }
}

impl<F: Work> Drop for Thread<F> {
    fn drop(&mut self) {
        // A thread that is stopped before it starts would never do its work.
        while self.shared.state.load(Acquire) == RUNNING {
            wait_while(&self.shared.state, RUNNING);
        }
        self.shared.state.store(JOINED, Release);
        // SAFETY: The task does not exit before this call.
        unsafe { bindings::kthread_stop(self.task) };
    }
}

/// Calls `work` with each index below `count`, on as many threads as can be had.
pub(crate) fn in_parallel(count: usize, work: &(impl Fn(usize) + Sync)) {
    use tpfs_engine::seam::Vector;

    let mut threads = super::memory::Vec::default();
    for index in 1..count {
        // SAFETY: `threads` is dropped before this function returns.
        match unsafe { Thread::spawn(format_args!("tpfs-scan/{index}"), move || work(index)) } {
            Ok(thread) => threads.push(thread),
            Err(_) => work(index),
        }
    }
    (0..count.min(1)).for_each(work);
}
