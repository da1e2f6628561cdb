// SPDX-License-Identifier: GPL-2.0

//! CPUs, clocks, signals and the like: calls that take no pointer, and so are safe anywhere.

use super::{
    bindings,
    errno::{Result, EINTR, EPERM},
};
use tpfs_engine::{
    format::{Time, SECOND},
    seam::Event,
};

macro_rules! harmless {
    ($($(#[$doc:meta])* fn $name:ident() -> $type:ty = $c:ident;)*) => {$(
        $(#[$doc])*
        #[inline]
        pub(crate) fn $name() -> $type {
            // SAFETY: It takes no argument, and may be called by any task.
            unsafe { bindings::$c() }
        }
    )*};
}

harmless! {
    /// The CPU that the caller was just on.
    fn cpu() -> u32 = tpfs_cpu;
    /// One more than the highest number that a CPU can have.
    fn possible_cpus() -> u32 = tpfs_nr_cpu_ids;
    fn online_cpus() -> u32 = tpfs_num_online_cpus;
    fn random() -> u64 = get_random_u64;
    /// Lets other tasks run.
    fn relax() -> () = tpfs_cond_resched;
    fn is_killed() -> bool = tpfs_fatal_signal_pending;
    fn is_signalled() -> bool = tpfs_signal_pending;
}

/// Ends a long operation if any signal is pending.
pub(crate) fn check_signals() -> Result {
    (!is_signalled()).then_some(()).ok_or(EINTR)
}

/// Whether the caller has `CAP_SYS_ADMIN`.
pub(crate) fn check_admin() -> Result {
    // SAFETY: It only looks at the current task.
    unsafe { bindings::capable(bindings::CAP_SYS_ADMIN as i32) }
        .then_some(())
        .ok_or(EPERM)
}

/// The coarse wall clock.
#[inline]
pub(crate) fn now() -> Time {
    let mut now = bindings::timespec64::default();
    // SAFETY: `now` is ours to fill.
    unsafe { bindings::ktime_get_coarse_real_ts64(&mut now) };
    from_timespec(now)
}

#[inline]
pub(crate) fn from_timespec(time: bindings::timespec64) -> Time {
    time.tv_sec
        .saturating_mul(SECOND)
        .saturating_add(time.tv_nsec as Time)
}

#[inline]
pub(crate) fn to_timespec(time: Time) -> bindings::timespec64 {
    bindings::timespec64 {
        tv_sec: time.div_euclid(SECOND),
        tv_nsec: time.rem_euclid(SECOND) as isize,
    }
}

#[inline]
pub(crate) fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
    // SAFETY: It reads only `bytes`.
    unsafe { bindings::crc32c(crc, bytes.as_ptr().cast(), bytes.len()) }
}

/// Raises a trace event for the volume on `device`.
#[inline]
pub(crate) fn trace(device: bindings::dev_t, event: Event) {
    match event {
        Event::Placed {
            ino,
            offset,
            len,
            placement,
        } => {
            let name = placement.name();
            // SAFETY: It reads only `name`, within its length.
            unsafe {
                bindings::tpfs_trace_place(device, ino, offset, len, name.as_ptr(), name.len())
            }
        }
        Event::Migrated {
            ino,
            blocks,
            to,
            kind,
        } => {
            let name = kind.name();
            // SAFETY: It reads only `name`, within its length.
            unsafe {
                bindings::tpfs_trace_migrate(device, ino, blocks, to, name.as_ptr(), name.len())
            }
        }
    }
}
