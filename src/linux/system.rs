// SPDX-License-Identifier: GPL-2.0

//! CPUs, signals and the like: calls that take no pointer, and so are safe anywhere.

use crate::bindings;
use core::time::Duration;
use kernel::error::{
    code::{EINTR, EPERM},
    Result,
};

macro_rules! harmless {
    ($($(#[$doc:meta])* fn $name:ident() -> $type:ty = $c:ident;)*) => {$(
        $(#[$doc])*
        #[inline]
        pub fn $name() -> $type {
            // SAFETY: It takes no argument, and may be called by any task.
            unsafe { bindings::$c() }
        }
    )*};
}

harmless! {
    /// The CPU that the caller was just on.
    fn cpu() -> u32 = shim_cpu;
    /// One more than the highest number that a CPU can have.
    fn possible_cpus() -> u32 = shim_nr_cpu_ids;
    /// How many CPUs are running.
    fn online_cpus() -> u32 = shim_num_online_cpus;
    /// Unpredictable bits.
    fn random() -> u64 = get_random_u64;
    /// Lets other tasks run.
    fn relax() -> () = shim_cond_resched;
    /// Whether a fatal signal is pending.
    fn is_killed() -> bool = shim_fatal_signal_pending;
    /// Whether any signal is pending.
    fn is_signalled() -> bool = shim_signal_pending;
}

/// Sleeps for `time`, or until any signal is pending.
pub fn sleep_interruptibly(time: Duration) {
    let milliseconds = time
        .as_secs()
        .saturating_mul(1000)
        .saturating_add(time.subsec_millis().into());
    // SAFETY: It only sleeps.
    unsafe { bindings::msleep_interruptible(milliseconds.try_into().unwrap_or(u32::MAX)) };
}

/// Ends a long operation if any signal is pending.
pub fn check_signals() -> Result {
    if is_signalled() {
        return Err(EINTR);
    }
    Ok(())
}

/// Fails unless the caller has `CAP_SYS_ADMIN`.
pub fn check_admin() -> Result {
    // SAFETY: It only looks at the current task.
    if !unsafe { bindings::capable(bindings::CAP_SYS_ADMIN as i32) } {
        return Err(EPERM);
    }
    Ok(())
}

/// Whether the caller has `CAP_SYS_RESOURCE`, and so may use reserves. Lacking it is not audited.
pub fn may_use_reserves() -> bool {
    // SAFETY: It only looks at the current task.
    unsafe { bindings::capable_noaudit(bindings::CAP_SYS_RESOURCE as i32) }
}

/// Continues a CRC-32C, with no inversion before or after.
#[inline]
pub fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
    // SAFETY: It reads only `bytes`.
    unsafe { bindings::crc32c(crc, bytes.as_ptr().cast(), bytes.len()) }
}
